id: sparsechan_packet_tx
label: MIMO Packet Transmitter
flags: [python]

parameters:
-   id: waveform
    label: Waveform
    dtype: raw
    default: waveform
    hide: ${ "part" if waveform else "none" }
-   id: amplitude
    label: Amplitude
    dtype: real
    default: 0.2
-   id: idle
    label: Without Data
    dtype: enum
    default: frames
    options: [frames, pattern, silence]
    option_labels: [Idle frames, Test pattern, Silence (bursts)]
-   id: packet_bytes
    label: Stream Packet Bytes
    dtype: int
    default: 0
    hide: ${ "none" if packet_bytes else "part" }

inputs:
-   label: bytes
    dtype: byte
    hide: ${ not packet_bytes }
-   domain: message
    id: pdus
    optional: true

outputs:
-   label: out
    dtype: complex
    multiplicity: ${ waveform.transmitters if waveform else 1 }

asserts:
- '${ isinstance(waveform, sparsechan.Waveform) and waveform.standard == "mimo-link" # Choose the preset MIMO link }'
- ${ 0 <= amplitude <= 0.5 }
- ${ 0 <= packet_bytes <= 65535 }

templates:
    imports: from gnuradio import sparsechan
    make: |-
        sparsechan.packet_tx(
            ${waveform}, amplitude=${amplitude}, bursts=${idle == "silence"}, packet_bytes=${packet_bytes},
            pattern=${idle == "pattern"})
    callbacks:
    - set_amplitude(${amplitude})

documentation: |-
    Sends your data over the waveform "MIMO link", with one output for each transmit antenna. The waveform sets the constellation and the code rate.

    pdus: each PDU of 1 to 65535 bytes becomes a packet. Any other message is refused with an error in the log, and the link goes on.

    Amplitude: of a resource element. 0.2 suits a radio, and peaks are cut just short of 1. It can change while running.
    Without Data: idle frames keep the receiver locked. The test pattern also gives it packet and bit errors to count. With silence, each burst has tx_sob and tx_eob tags for a USRP Sink, and the tx_time of its first PDU if that has one.
    Stream Packet Bytes: above 0, the block gets an input of bytes, such as from a File Source, and cuts it into packets of this size.

file_format: 1
