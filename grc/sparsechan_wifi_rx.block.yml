id: sparsechan_wifi_rx
label: Wi-Fi Receiver
flags: [python]

parameters:
-   id: antennas
    label: Antennas
    dtype: int
    default: 1
-   id: pcap
    label: pcap File
    dtype: file_save
-   id: force
    label: Overwrite
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ "none" if force else "part" }
-   id: bandwidth
    label: Bandwidth (Hz)
    dtype: real
    default: 20e6
    options: [20e6, 40e6, 10e6, 5e6]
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

inputs:
-   label: in
    dtype: complex
    multiplicity: ${ antennas }

outputs:
-   label: tagged
    dtype: complex
    vlen: ${ 128 if bandwidth == 40e6 else 64 }
    multiplicity: ${ antennas }
    optional: true
-   domain: message
    id: frames
    optional: true
-   domain: message
    id: paths
    optional: true

asserts:
- ${ 1 <= antennas <= 256 }
- '${ sparsechan._names_a_method(method) # One from the menu, such as fri-perk, or module:function }'
- ${ bandwidth in (20e6, 40e6, 10e6, 5e6) }
- ${ input_rate >= 0 }

templates:
    imports: from gnuradio import sparsechan
    make: |-
        sparsechan.wifi_rx(
            ${antennas}, ${pcap}, bandwidth=${bandwidth}, input_rate=${input_rate} or None, method=${method},
            force=${force})
    callbacks:
    - set_method(${method})

documentation: |-
    Receives 802.11a/g frames, and 802.11n's with as many streams as there are antennas, up to four. Every 802.11n and 802.11ac frame gives its MIMO channel, also if it is not decoded.

    tagged: the symbols of each antenna with one "cfr" tag for each frame, for the Channel Sink or the Channel Recorder.
    frames: each frame as a PDU, with "crc_ok", "format", "rate_mbps", "length", "power_db", "snr_db", "carrier_offset_hz" and "sender", or with the reason why it is "not_decoded". The bytes end with the FCS.

    pcap File: where to write the frames whose FCS passes, for Wireshark or tshark. Empty writes none.
    Bandwidth: 40 MHz is for a radio that is tuned between two channels. It also receives frames that use only one of them.
    Input Rate: the sample rate of the input, if it is not the bandwidth and no rx_rate tag says so. The block resamples as needed.
    Method: "auto" follows the channel through each frame on its data. The others use the preamble alone, for comparison. Type module:function for one of your own. It can change while running.

file_format: 1
