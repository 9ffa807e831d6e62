id: sparsechan_channel_recorder
label: Channel Recorder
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
-   id: path
    label: File
    dtype: file_save
-   id: interval
    label: Interval (s)
    dtype: real
    default: 0
-   id: force
    label: Overwrite
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
-   id: array
    label: Array
    dtype: string
    hide: ${ "none" if array else "part" }
-   id: calibration
    label: Calibration
    dtype: file_open
    hide: ${ "none" if calibration else "part" }

inputs:
-   label: tagged
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ antennas }

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ 1 <= antennas <= 256 }
- ${ path != "" }
- ${ interval >= 0 }

templates:
    imports: from gnuradio import sparsechan
    make: sparsechan.channel_recorder(${waveform}, ${antennas}, ${path}, interval=${interval}, force=${force}, array=${array}, calibration=${calibration})

documentation: |-
    Writes the response, its error variance, the paths, the noise and the time of the radio to an HDF5 channel file. Connect it to the "tagged" outputs of the receiver or the Channel Estimator.

    Interval: the signal time between stored responses. 0 chooses it automatically.
    Overwrite: without it, the flowgraph refuses to start if the file exists.
    Array, Calibration: as for the Path Tracker. With an array, or "none", the file also gets the tracks of the paths.

file_format: 1
