id: sparsechan_dvbt_decoder
label: DVB-T Decoder
flags: [python]

parameters:
-   id: waveform
    label: Waveform
    dtype: raw
    default: waveform
    hide: ${ "part" if waveform else "none" }
-   id: decisions
    label: Decisions
    dtype: enum
    default: soft
    options: [soft, hard]
    option_labels: [Soft, Hard (gr-dtv)]

inputs:
-   label: cells
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
-   label: noise
    dtype: float
    vlen: ${ waveform.fft_len if waveform else 1 }

outputs:
-   label: ts
    dtype: byte

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ waveform.standard == "dvbt" }
- ${ decisions == "soft" or all(waveform.parameters[key] for key in ("mode", "constellation", "code_rate")) }

templates:
    imports: from gnuradio import sparsechan
    make: sparsechan.dvbt_decoder(${waveform}, "${decisions}")

documentation: |-
    Decodes DVB-T to an MPEG transport stream, with gr-dtv's blocks after the Viterbi decoder. Connect the cells and noise of the OFDM Receiver. For a 2K signal, set {"mode": "2k"} in the waveform.

    Soft decisions: the Viterbi decoder weighs each bit by the quality of its subcarrier. The constellation and the code rate are read from the signal.
    Hard decisions: the whole decoder chain of gr-dtv. The waveform must set mode, constellation and code_rate.

    As with gr-dtv, a packet that cannot be corrected comes out unmarked.

file_format: 1
