id: sparsechan_frame_decoder
label: Frame Decoder
flags: [python]

parameters:
-   id: waveform
    label: Waveform
    dtype: raw
    default: waveform
    hide: ${ "part" if waveform else "none" }

# Companion sizes the ports before it runs the imports, hence __import__.
inputs:
-   label: cells
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ __import__("gnuradio.sparsechan").sparsechan.stream_count(waveform) if waveform else 1 }
-   label: noise
    dtype: float
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ __import__("gnuradio.sparsechan").sparsechan.stream_count(waveform) if waveform else 1 }

outputs:
-   domain: message
    id: frames
    optional: true

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ waveform.standard not in ("generic", "mimo-comb") }

templates:
    imports: from gnuradio import sparsechan
    make: sparsechan.frame_decoder(${waveform})

documentation: |-
    Decodes the part of each frame that carries a checksum, such as the MIB of LTE, and sends it as a PDU with "crc_ok", the time and the fields of the standard.

    A checksum that passes shows that the estimate is right when nobody knows the true channel. Waveform files and mimo-comb have no checksum.

file_format: 1
