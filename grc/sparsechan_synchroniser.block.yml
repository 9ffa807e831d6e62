id: sparsechan_synchroniser
label: Synchroniser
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
-   id: front_end
    label: Front End
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['On', 'Off']
    hide: ${ "part" if front_end else "none" }

inputs:
-   label: in
    dtype: complex
    multiplicity: ${ antennas }

outputs:
-   label: out
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ antennas }
-   domain: message
    id: sync
    optional: true

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ 1 <= antennas <= 256 }
- ${ input_rate >= 0 }

templates:
    imports: from gnuradio import sparsechan
    make: sparsechan.synchroniser(${waveform}, ${antennas}, input_rate=${input_rate} or None, front_end=${front_end})

documentation: |-
    Finds the frames in the I/Q of all antennas, tracks the carrier frequency offset (CFO) and the sample clock, and gives OFDM symbols after the FFT, with DC in the middle.

    After an overflow, a retune or a lost signal it searches again by itself. "frame" tags carry the time of the radio, and the "sync" port reports locks and gaps.

    Input Rate: the sample rate of the input, if it is not that of the waveform and no rx_rate tag says so. 0 leaves it open. The block resamples as needed.

    Front End: removes DC and steady tones, corrects IQ imbalance, and aligns antennas that do not share a clock.

file_format: 1
