id: sparsechan_receiver
label: OFDM Receiver (Sparse)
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
-   id: method
    label: Method
    dtype: string
    default: auto
    options: [auto]  # Installing adds the other methods.
-   id: lookahead
    label: Look-ahead (Symbols)
    dtype: raw
    default: None
    hide: ${ "part" if lookahead is None else "none" }
-   id: decision_directed
    label: Decision-Directed
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ "none" if decision_directed else "part" }
-   id: front_end
    label: Front End
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['On', 'Off']
    hide: ${ "part" if front_end else "none" }
-   id: stock_tag
    label: Stock Taps Tag
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ "none" if stock_tag else "part" }
-   id: method_options
    label: Method Options
    dtype: raw
    default: '{}'
    hide: ${ "none" if method_options else "part" }
-   id: equalizer
    label: Equalizer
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
-   label: in
    dtype: complex
    multiplicity: ${ antennas }

outputs:
-   label: cells
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ __import__("gnuradio.sparsechan").sparsechan.stream_count(waveform) if waveform else 1 }
    optional: true
-   label: noise
    dtype: float
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ __import__("gnuradio.sparsechan").sparsechan.stream_count(waveform) if waveform else 1 }
    optional: true
-   label: tagged
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ antennas }
    optional: true
-   domain: message
    id: sync
    optional: true
-   domain: message
    id: paths
    optional: true
-   domain: message
    id: evm
    optional: true
-   domain: message
    id: frames
    optional: true

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ 1 <= antennas <= 256 }
- ${ input_rate >= 0 }
- '${ sparsechan._names_a_method(method) # One from the menu, such as fri-perk, or module:function }'
- ${ lookahead is None or (isinstance(lookahead, int) and 0 <= lookahead <= 16384) }
- ${ not decision_directed or waveform.constellation is not None }
- ${ isinstance(method_options, dict) }
- ${ equalizer in "auto mrc irc zf mmse alamouti".split() }
- ${ equalizer != "zf" or antennas >= sparsechan.stream_count(waveform) }
- ${ equalizer != "alamouti" or waveform.diversity }
- ${ report_interval > 0 }

templates:
    imports: from gnuradio import sparsechan
    make: |-
        sparsechan.receiver(
            ${waveform}, ${antennas}, input_rate=${input_rate} or None, method=${method}, lookahead=${lookahead},
            decision_directed=${decision_directed}, equalizer=${equalizer}, stock_tag=${stock_tag},
            report_interval=${report_interval}, front_end=${front_end}, **${method_options})
    callbacks:
    - set_method(${method})
    - set_equalizer(${equalizer})

documentation: |-
    The whole receiver: Synchroniser, Pilot Extractor, Channel Estimator, Equalizer and Frame Decoder in one block, which is faster than they are apart. Connect the I/Q of each antenna, and whichever outputs you need.

    cells, noise: the equalized data elements of each stream, and their noise variance.
    tagged: the symbols of each antenna with "cfr" tags, for the Channel Sink or the Channel Recorder.
    sync, paths, evm, frames: messages on locks and gaps, the paths found, the error vector magnitude, and decoded frames.

    Input Rate: the sample rate of the input, if it is not that of the waveform and no rx_rate tag says so. 0 leaves it open. The block resamples as needed.
    Method: "auto" learns the channel as it runs and needs no settings. The others are published methods, for comparison. Type module:function for one of your own. It can change while running.
    Look-ahead: how many later symbols an estimate may wait for. None takes the default of the waveform, and 0 adds no delay.
    Decision-Directed: also learn from the data elements. The waveform must name its constellation.
    Stock Taps Tag: also write ofdm_sync_chan_taps, for the stock OFDM Frame Equalizer.
    Method Options: a dict of further arguments for the method.
    Equalizer: see the Equalizer block. It can change while running.
    Report Interval: the signal time between messages.

    Front End: removes DC and steady tones, corrects IQ imbalance, and aligns antennas that do not share a clock.

file_format: 1
