id: sparsechan_soft_demapper
label: Soft Demapper
flags: [python]

parameters:
-   id: waveform
    label: Waveform
    dtype: raw
    default: waveform
    hide: ${ "part" if waveform else "none" }
-   id: constellation
    label: Constellation
    dtype: string
    default: '""'
    options: ['""', bpsk, qpsk, 16qam, 64qam, 256qam]
    option_labels: [As the waveform says, BPSK, QPSK, 16-QAM, 64-QAM, 256-QAM]

inputs:
-   label: cells
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
-   label: noise
    dtype: float
    vlen: ${ waveform.fft_len if waveform else 1 }

outputs:
-   label: bits
    dtype: float

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ constellation in "bpsk qpsk 16qam 64qam 256qam".split() or (not constellation and bool(waveform.constellation)) }

templates:
    imports: from gnuradio import sparsechan
    make: sparsechan.soft_demapper(${waveform}, ${constellation} or None)
    callbacks:
    - set_constellation(${constellation} or None)

documentation: |-
    Turns the data elements of one equalized stream into log-likelihood ratios. Positive means 1, as the stock decoders expect. Use one block for each stream.

    Constellation: needed if the waveform names none, as with LTE. It can change while running.

file_format: 1
