id: sparsechan_equalizer
label: Equalizer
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
-   id: method
    label: Method
    dtype: string
    default: auto
    options: [auto, mrc, irc, zf, mmse, alamouti]
-   id: report_interval
    label: Report Interval (s)
    dtype: real
    default: 0.1
    hide: part

# Companion sizes the ports before it runs the imports, hence __import__.
inputs:
-   label: tagged
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ antennas }

outputs:
-   label: cells
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ __import__("gnuradio.sparsechan").sparsechan.stream_count(waveform) if waveform else 1 }
-   label: noise
    dtype: float
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ __import__("gnuradio.sparsechan").sparsechan.stream_count(waveform) if waveform else 1 }
    optional: true
-   domain: message
    id: evm
    optional: true

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ 1 <= antennas <= 256 }
- ${ method in "auto mrc irc zf mmse alamouti".split() }
- ${ method != "zf" or antennas >= sparsechan.stream_count(waveform) }
- ${ method != "alamouti" or waveform.diversity }
- ${ report_interval > 0 }

templates:
    imports: from gnuradio import sparsechan
    make: sparsechan.equalizer(${waveform}, ${antennas}, method=${method}, report_interval=${report_interval})
    callbacks:
    - set_method(${method})

documentation: |-
    Combines the antennas into the streams that were sent, from the "cfr" tags alone. For each stream it gives the data elements, with zeros elsewhere, and the noise variance of each.

    Method, which can change while running:
    auto: irc while there is interference, and else mmse.
    mrc: weighs each antenna by its SNR.
    irc: as mmse, and rejects interference.
    zf: cancels the other streams wholly. It needs an antenna for each stream.
    mmse: cancels them as far as pays.
    alamouti: as mmse, and insists on a waveform with transmit diversity.

    Report Interval: the signal time between "evm" messages.

file_format: 1
