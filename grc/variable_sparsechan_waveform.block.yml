id: variable_sparsechan_waveform
label: OFDM Waveform
flags: [show_id, python]

parameters:
-   id: preset
    label: Preset
    dtype: enum
    default: mimo-comb
    options: [mimo-comb, mimo-link, lte, nr, nr-pdsch, gr-ofdm, wifi, dvbt, file]
    option_labels: [MIMO comb, MIMO link, LTE downlink, 5G NR broadcast, 5G NR shared channel, GNU Radio OFDM, 802.11a/g, DVB-T, YAML file]
-   id: file
    label: File
    dtype: file_open
    hide: ${ "none" if preset == "file" else "all" }
-   id: transmitters
    label: Transmit Antennas
    dtype: int
    default: 2
    hide: ${ "none" if preset in ("mimo-comb", "mimo-link") else "all" }
-   id: fft_len
    label: FFT Length
    dtype: int
    default: 512
    hide: ${ "none" if preset in ("mimo-comb", "mimo-link") else "all" }
-   id: sample_rate
    label: Sample Rate (Hz)
    dtype: real
    default: 5e6
    hide: ${ "none" if preset in ("mimo-comb", "mimo-link") else "all" }
-   id: constellation
    label: Constellation
    dtype: enum
    default: qpsk
    options: [bpsk, qpsk, 16qam, 64qam, 256qam]
    option_labels: [BPSK, QPSK, 16-QAM, 64-QAM, 256-QAM]
    hide: ${ "none" if preset in ("mimo-comb", "mimo-link") else "all" }
-   id: code_rate
    label: Code Rate
    dtype: enum
    default: 1/2
    options: [1/2, 2/3, 3/4]
    hide: ${ "none" if preset == "mimo-link" else "all" }
-   id: diversity
    label: Antennas Send
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: [A stream each, One Alamouti stream]
    hide: ${ "none" if preset == "mimo-link" else "all" }
-   id: lte_rate
    label: Sample Rate (Hz)
    dtype: real
    default: 7.68e6
    options: [1.92e6, 3.84e6, 7.68e6, 15.36e6, 23.04e6, 30.72e6]
    option_labels: [1.92M, 3.84M, 7.68M, 15.36M, 23.04M, 30.72M]
    hide: ${ "none" if preset == "lte" else "all" }
-   id: cell_id
    label: Cell ID
    dtype: raw
    default: None
    options: [None]
    option_labels: [Strongest]
    hide: ${ "none" if preset in ("lte", "nr") else "all" }
-   id: settings
    label: More Settings
    dtype: raw
    default: '{}'
    hide: ${ "all" if preset == "file" else "none" if settings else "part" }

value: |-
    ${ sparsechan.load_waveform(file) if preset == "file" else sparsechan.load_waveform(str(preset), **{
        "mimo-comb": dict(transmitters=transmitters, fft_len=fft_len, sample_rate=sample_rate, constellation=str(constellation)),
        "mimo-link": dict(transmitters=transmitters, fft_len=fft_len, sample_rate=sample_rate, constellation=str(constellation),
                          code_rate=str(code_rate), diversity=diversity),
        "lte": dict(sample_rate=lte_rate, cell_id=cell_id),
        "nr": dict(cell_id=cell_id),
    }.get(preset, {}) | settings) }

templates:
    imports: from gnuradio import sparsechan
    # The keys are quoted, or Companion would take them for variables that this one depends on.
    var_make: |-
        % if preset == "file":
        self.${id} = ${id} = sparsechan.load_waveform(${file})
        % elif preset == "mimo-comb":
        self.${id} = ${id} = sparsechan.load_waveform("mimo-comb", **{
            "transmitters": ${transmitters}, "fft_len": ${fft_len}, "sample_rate": ${sample_rate}, "constellation": "${constellation}", **${settings}})
        % elif preset == "mimo-link":
        self.${id} = ${id} = sparsechan.load_waveform("mimo-link", **{
            "transmitters": ${transmitters}, "fft_len": ${fft_len}, "sample_rate": ${sample_rate}, "constellation": "${constellation}",
            "code_rate": "${code_rate}", "diversity": ${diversity}, **${settings}})
        % elif preset == "lte":
        self.${id} = ${id} = sparsechan.load_waveform("lte", **{"sample_rate": ${lte_rate}, "cell_id": ${cell_id}, **${settings}})
        % elif preset == "nr":
        self.${id} = ${id} = sparsechan.load_waveform("nr", **{"cell_id": ${cell_id}, **${settings}})
        % else:
        self.${id} = ${id} = sparsechan.load_waveform("${preset}", **${settings})
        % endif

documentation: |-
    The one description of the signal that the other blocks refer to. Set its ID to "waveform", which they expect by default. Any parameter can then use waveform.sample_rate, waveform.fft_len or waveform.transmitters.

    The block shows in red, with the reason, if the waveform is not valid. It cannot change while running.

    More Settings: a dict of other settings of the preset, such as {"payload": "qpsk"} or {"prb": 25, "ports": 2}.
    MIMO link: the constellation and the code rate are for the transmitter. A receiver reads them from each packet.
    LTE: the receiver finds out whatever is left open, and uses as much of the cell as the sample rate covers.
    5G NR broadcast: the receiver searches all of its input's band, so give it the radio's rate as its Input Rate.
    5G NR shared channel: describe the allocation in More Settings, such as {"prb": 51, "layers": 2, "prg": 4}.
    File: a waveform of your own, in YAML. A relative path starts from the folder in which Companion was started when it is checked, and from that of the flowgraph when it runs, so give a whole one.

file_format: 1
