id: sparsechan_channel_estimator
label: Channel Estimator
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
-   id: report_interval
    label: Report Interval (s)
    dtype: real
    default: 0.1
    hide: part

# Companion sizes the ports before it runs the imports, hence __import__.
inputs:
-   label: symbols
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ antennas }
-   label: pilots
    dtype: complex
    vlen: ${ __import__("gnuradio.sparsechan").sparsechan.pilot_width(waveform) if waveform else 1 }
    multiplicity: ${ antennas }

outputs:
-   label: tagged
    dtype: complex
    vlen: ${ waveform.fft_len if waveform else 1 }
    multiplicity: ${ antennas }
-   domain: message
    id: paths
    optional: true

asserts:
- ${ isinstance(waveform, sparsechan.Waveform) }
- ${ 1 <= antennas <= 256 }
- '${ sparsechan._names_a_method(method) # One from the menu, such as fri-perk, or module:function }'
- ${ lookahead is None or (isinstance(lookahead, int) and 0 <= lookahead <= 16384) }
- ${ not decision_directed or waveform.constellation is not None }
- ${ isinstance(method_options, dict) }
- ${ report_interval > 0 }

templates:
    imports: from gnuradio import sparsechan
    make: |-
        sparsechan.channel_estimator(
            ${waveform}, ${antennas}, method=${method}, lookahead=${lookahead}, decision_directed=${decision_directed},
            stock_tag=${stock_tag}, report_interval=${report_interval}, **${method_options})
    callbacks:
    - set_method(${method})

documentation: |-
    Estimates the channel of all antennas together, and passes the symbols on with the estimate in "cfr" tags. The "paths" port reports the delays and powers found.

    Method: "auto" learns the channel as it runs and needs no settings. The others are published methods, for comparison. Type module:function for one of your own. It can change while running.
    Look-ahead: how many later symbols an estimate may wait for. None takes the default of the waveform, and 0 adds no delay.
    Decision-Directed: also learn from the data elements. The waveform must name its constellation.
    Stock Taps Tag: also write ofdm_sync_chan_taps, for the stock OFDM Frame Equalizer.
    Method Options: a dict of further arguments for the method.
    Report Interval: the signal time between messages.

file_format: 1
