id: sparsechan_path_tracker
label: Path Tracker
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
-   id: array
    label: Array
    dtype: string
    default: '"line"'
-   id: calibration
    label: Calibration
    dtype: file_open
-   id: frequency
    label: Frequency (Hz)
    dtype: real
    default: 0
    hide: part
-   id: interval
    label: Interval (s)
    dtype: real
    default: 0.1
    hide: part
-   id: max_paths
    label: Most Paths
    dtype: int
    default: 16
    hide: part
-   id: max_doppler
    label: Largest Doppler (Hz)
    dtype: real
    default: 0
    hide: part
-   id: wait
    label: When Behind
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: [Skip updates, Wait]
    hide: part

inputs:
-   label: tagged
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ antennas }

outputs:
-   domain: message
    id: tracks
    optional: true

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ 1 <= antennas <= 256 }
- ${ 0.001 <= interval <= 3600 }
- ${ 1 <= max_paths <= 64 }
- ${ frequency >= 0 and max_doppler >= 0 }

templates:
    imports: from gnuradio import sparsechan
    make: |-
        sparsechan.path_tracker(${waveform}, ${antennas}, array=${array}, calibration=${calibration},
            frequency=${frequency}, interval=${interval}, max_paths=${max_paths}, max_doppler=${max_doppler}, wait=${wait})

documentation: |-
    Follows each path's delay, Doppler shift and direction, and publishes them on "tracks". Connect it to the "tagged" outputs of the receiver or the Channel Estimator, and "tracks" to a QT GUI Channel Sink.

    Array: line:6.25cm, circle:RADIUS, rectangle:2x2:SPACING, panel:2x2:SPACING or a file of positions. Without a length, neighbours are half a wavelength apart. "none" leaves out the directions.
    Calibration: a file from "sparsechan calibrate". A radio's angles mean nothing without it.
    Frequency: the centre frequency, if the source does not tag it.
    Interval: the signal time between updates.
    Largest Doppler: 0 chooses it from the channel.
    When Behind: wait for a recording, and skip for a radio.

file_format: 1
