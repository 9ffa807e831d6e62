id: sparsechan_transmitter
label: OFDM Test Transmitter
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
    default: 1.0
-   id: frames
    label: Frames
    dtype: int
    default: 0
    hide: ${ "none" if frames else "part" }
-   id: seed
    label: Seed
    dtype: int
    default: 0
    hide: part

outputs:
-   label: out
    dtype: complex
    multiplicity: ${ waveform.transmitters if waveform else 1 }

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ amplitude >= 0 }
- ${ frames >= 0 }
- ${ seed >= 0 }

templates:
    imports: from gnuradio import sparsechan
    make: sparsechan.transmitter(${waveform}, amplitude=${amplitude}, frames=${frames} or None, seed=${seed})
    callbacks:
    - set_amplitude(${amplitude})

documentation: |-
    Sends frames of the waveform with random data, on one output for each transmit antenna.

    Amplitude: 1 gives resource elements of unit power. A radio clips at 1 and OFDM peaks are high, so use about 0.2 there. It can change while running.
    Frames: how many to send. 0 never ends.

file_format: 1
