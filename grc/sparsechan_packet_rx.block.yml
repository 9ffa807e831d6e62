id: sparsechan_packet_rx
label: MIMO Packet Receiver
flags: [python]

parameters:
-   id: waveform
    label: Waveform
    dtype: raw
    default: waveform
    hide: ${ "part" if waveform else "none" }
-   id: antennas
    label: Antennas
    dtype: int
    default: 2
-   id: input_rate
    label: Input Rate (Hz)
    dtype: real
    default: 0
    hide: ${ "none" if input_rate else "part" }
-   id: method
    label: Method
    dtype: string
    default: auto
    options: [auto]  # Installing adds the other methods.

inputs:
-   label: in
    dtype: complex
    multiplicity: ${ antennas }

outputs:
-   label: tagged
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ antennas }
    optional: true
-   domain: message
    id: pdus
    optional: true
-   domain: message
    id: sync
    optional: true
-   domain: message
    id: paths
    optional: true

asserts:
- '${ isinstance(waveform, sparsechan.Waveform) and waveform.standard == "mimo-link" # Choose the preset MIMO link }'
- ${ 1 <= antennas <= 256 }
- ${ input_rate >= 0 }
- '${ sparsechan._names_a_method(method) # One from the menu, such as fri-perk, or module:function }'

templates:
    imports: from gnuradio import sparsechan
    make: sparsechan.packet_rx(${waveform}, ${antennas}, input_rate=${input_rate} or None, method=${method})
    callbacks:
    - set_method(${method})

documentation: |-
    Receives the MIMO Packet Transmitter, or "sparsechan send". It needs as many antennas as there are streams, and reads the constellation and the code rate from each packet.

    pdus: each packet whose CRC-32 passes, with its "sequence", how many were "lost" just before it, and "stream_snr_db" and "stream_evm". Lost packets also draw a warning in the log.
    tagged: the symbols of each antenna with "cfr" tags, for the Channel Sink or the Channel Recorder.

    Its method "status" gives a line with the packet error rate and the throughput. The examples show it in a QT GUI Label.

    Input Rate: the sample rate of the input, if it is not that of the waveform and no rx_rate tag says so.
    Method: "auto" learns the channel as it runs. The others are for comparison. It can change while running.

file_format: 1
