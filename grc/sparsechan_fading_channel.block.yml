id: sparsechan_fading_channel
label: MIMO Fading Channel
flags: [python]

parameters:
-   id: waveform
    label: Waveform
    dtype: raw
    default: waveform
    hide: ${ "part" if waveform else "none" }
-   id: antennas
    label: Receive Antennas
    dtype: int
    default: 2
-   id: profile
    label: Delay Profile
    dtype: enum
    default: eva
    options: [flat, epa, eva, etu, tdl-a, tdl-c, tu6, vehicular-b, sfn]
    option_labels: [Flat, EPA, EVA, ETU, TDL-A, TDL-C, TU6, Vehicular B, Two-transmitter SFN]
-   id: doppler_hz
    label: Doppler (Hz)
    dtype: real
    default: 5
-   id: snr_db
    label: SNR (dB)
    dtype: real
    default: 30
-   id: carrier_offset_hz
    label: Carrier Offset (Hz)
    dtype: real
    default: 0
    hide: ${ "none" if carrier_offset_hz else "part" }
-   id: seed
    label: Seed
    dtype: int
    default: 0
    hide: part

inputs:
-   label: in
    dtype: complex
    multiplicity: ${ waveform.transmitters if waveform else 1 }

outputs:
-   label: out
    dtype: complex
    multiplicity: ${ antennas }

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ 1 <= antennas <= 256 }
- ${ 0 <= doppler_hz <= waveform.carrier_spacing }
- ${ abs(carrier_offset_hz) < waveform.sample_rate / 2 }
- ${ seed >= 0 }

templates:
    imports: from gnuradio import sparsechan
    make: |-
        sparsechan.fading_channel(
            ${waveform}, ${antennas}, profile="${profile}", doppler_hz=${doppler_hz}, snr_db=${snr_db},
            carrier_offset_hz=${carrier_offset_hz}, seed=${seed})
    callbacks:
    - set_doppler_hz(${doppler_hz})
    - set_snr_db(${snr_db})
    - set_carrier_offset_hz(${carrier_offset_hz})

documentation: |-
    Rayleigh fading from each transmit antenna to each receive antenna, with shared path delays, a carrier frequency offset (CFO) and white noise. Doppler, SNR and offset can change while running.

    Doppler: the largest shift, which is speed x carrier frequency / 3e8.
    SNR: of a resource element of unit power, which the transmitter sends at an amplitude of 1.

file_format: 1
