id: sparsechan_dvbt_payload
label: DVB-T Payload
flags: [python]

parameters:
-   id: waveform
    label: Waveform
    dtype: raw
    default: waveform
    hide: ${ "part" if waveform else "none" }

inputs:
-   label: cells
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
-   label: noise
    dtype: float
    vlen: ${ waveform.fft_len if waveform else 1 }

outputs:
-   label: out
    dtype: complex
    vlen: ${ waveform.fft_len * 1512 // 2048 if waveform else 1 }

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ waveform.standard == "dvbt" }

templates:
    imports: from gnuradio import sparsechan
    make: sparsechan.dvbt_payload(${waveform})

documentation: |-
    Gives the payload cells of each DVB-T symbol with the tags that gr-dtv expects. Connect the cells and noise of the OFDM Receiver, and go on to the stock DVB-T Demap block.

    Together they replace OFDM Symbol Acquisition, FFT and Demod Reference Signals in a gr-dtv flowgraph. The output starts at the first frame that begins with a whole packet, and again after a gap.

    The stock chain takes hard decisions. The DVB-T Decoder block needs far less signal on a channel with echoes.

file_format: 1
