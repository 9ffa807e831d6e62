id: sparsechan_pilot_extractor
label: Pilot Extractor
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

# Companion sizes the ports before it runs the imports, hence __import__.
inputs:
-   label: in
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ antennas }

outputs:
-   label: out
    dtype: complex
    vlen: ${ __import__("gnuradio.sparsechan").sparsechan.pilot_width(waveform) if waveform else 1 }
    multiplicity: ${ antennas }

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ 1 <= antennas <= 256 }

templates:
    imports: from gnuradio import sparsechan
    make: sparsechan.pilot_extractor(${waveform}, ${antennas})

documentation: |-
    Divides each received pilot by what was sent, and gives one vector of these for each symbol and antenna.

    Feed it from the Synchroniser, and connect it to the "pilots" inputs of the Channel Estimator.

file_format: 1
