id: sparsechan_recording_source
label: Recording Source
flags: [python]

parameters:
-   id: file
    label: File
    dtype: file_open
-   id: more_files
    label: More Files
    dtype: raw
    default: '[]'
    hide: ${ "none" if more_files else "part" }
-   id: antennas
    label: Antennas
    dtype: int
    default: 1
-   id: rate
    label: Sample Rate (Hz)
    dtype: real
    default: 0
    hide: ${ "none" if rate else "part" }
-   id: datatype
    label: Data Type
    dtype: string
    default: '""'
    options: ['""', cf32_le, ci16_le, ci8, cu8, sc16q11]
    option_labels: [As the file says, cf32_le (File Sink), ci16_le (UHD), ci8 (HackRF), cu8 (RTL-SDR), sc16q11 (bladeRF)]
    hide: ${ "none" if datatype else "part" }
-   id: offset
    label: Signal Offset (Hz)
    dtype: real
    default: 0
    hide: ${ "none" if offset else "part" }
-   id: swap_iq
    label: Swap I and Q
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ "none" if swap_iq else "part" }
-   id: repeat
    label: Repeat
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']

outputs:
-   label: out
    dtype: complex
    multiplicity: ${ antennas }

asserts:
- ${ file != "" }
- ${ isinstance(more_files, (list, tuple)) and len(more_files) < antennas }
- ${ 1 <= antennas <= 256 }
- ${ rate >= 0 }

templates:
    imports: from gnuradio import sparsechan
    make: |-
        sparsechan.recording_source(
            [${file}, *${more_files}], ${antennas}, repeat=${repeat}, rate=${rate} or None, datatype=${datatype} or None,
            offset=${offset}, swap_iq=${swap_iq})

documentation: |-
    Plays SigMF, raw I/Q, WAV, .npy or .mat files, with the rx_time, rx_rate and rx_freq tags that a USRP would write. It runs as fast as it is read, so add a Throttle on one output to watch it.

    More Files: a list of the files of further antennas.
    Antennas: how many the files hold in all.
    Sample Rate, Data Type: needed for raw files. 0 takes the rate from the file.
    Signal Offset: how far the centre of the signal is above that of the recording.

file_format: 1
