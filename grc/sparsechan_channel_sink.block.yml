id: sparsechan_channel_sink
label: QT GUI Channel Sink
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
-   id: history
    label: History (s)
    dtype: real
    default: 5.0
-   id: update_period
    label: Update Period (s)
    dtype: real
    default: 0.1
    hide: part
-   id: page
    label: First Page
    dtype: enum
    options: [channel, paths]
    option_labels: [Channel, Paths]
    hide: part
-   id: gui_hint
    label: GUI Hint
    dtype: gui_hint
    hide: part

inputs:
-   label: tagged
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ antennas }
-   domain: message
    id: tracks
    optional: true

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ 1 <= antennas <= 256 }
- ${ 0.01 <= history <= 86400 }
- ${ 0.01 <= update_period <= 60 }

templates:
    imports: from gnuradio import sparsechan
    make: |-
        sparsechan.channel_sink(${waveform}, ${antennas}, history=${history}, update_period=${update_period}, page="${page}")
        ${ gui_hint() % "self.{}.widget".format(id) }
    callbacks:
    - set_history_seconds(${history})
    - set_update_period(${update_period})

documentation: |-
    Shows the response of each antenna, the delay profile with the paths found, a waterfall over time, and the SNR. Connect it to the "tagged" outputs of the receiver or the Channel Estimator.

    The page Paths shows the impulse response over time, the delay-Doppler map, and the directions that a Path Tracker sends to "tracks".

    History: how far back the waterfall and the SNR go.
    Update Period: the shortest time between redraws. The sink draws less often rather than slow the receiver.

file_format: 1
