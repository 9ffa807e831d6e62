id: sparsechan_ofdm_rx
label: OFDM Packet Receiver (Sparse)
flags: [python]

parameters:
-   id: antennas
    label: Antennas
    dtype: int
    default: 1
-   id: fft_len
    label: FFT Length
    dtype: int
    default: 64
-   id: cp_len
    label: Cyclic Prefix Length
    dtype: int
    default: 16
-   id: packet_len_key
    label: Packet Length Tag Key
    dtype: string
    default: length
-   id: occupied_carriers
    label: Occupied Carriers
    dtype: raw
    hide: ${ "none" if occupied_carriers is not None and len(occupied_carriers) else "part" }
-   id: pilot_carriers
    label: Pilot Carriers
    dtype: raw
    hide: ${ "none" if pilot_carriers is not None and len(pilot_carriers) else "part" }
-   id: pilot_symbols
    label: Pilot Symbols
    dtype: raw
    hide: ${ "none" if pilot_symbols is not None and len(pilot_symbols) else "part" }
-   id: sync_word1
    label: Sync Word 1
    dtype: raw
    hide: ${ "none" if sync_word1 is not None and len(sync_word1) else "part" }
-   id: sync_word2
    label: Sync Word 2
    dtype: raw
    hide: ${ "none" if sync_word2 is not None and len(sync_word2) else "part" }
-   id: header_mod
    label: Header Modulation
    dtype: enum
    options: ['"BPSK"', '"QPSK"']
    option_labels: [BPSK, QPSK]
    option_attributes:
        bps: [1, 2]
-   id: payload_mod
    label: Payload Modulation
    dtype: enum
    options: ['"BPSK"', '"QPSK"', '"8-PSK"']
    option_labels: [BPSK, QPSK, 8-PSK]
    option_attributes:
        bps: [1, 2, 3]
-   id: scramble_bits
    label: Scramble Bits
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ "none" if scramble_bits else "part" }
-   id: log
    label: Log Debug Info
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ "none" if log else "part" }
-   id: method
    label: Method
    dtype: string
    default: auto
    options: [auto]  # Installing adds the other methods.
    hide: ${ "part" if method == "auto" else "none" }

inputs:
-   label: in
    dtype: complex
    multiplicity: ${ antennas }

outputs:
-   dtype: byte

asserts:
- ${ 1 <= antennas <= 256 }
- '${ sparsechan._names_a_method(method) # One from the menu, such as fri-perk, or module:function }'
- ${ 8 <= fft_len <= 65536 }
- ${ 0 <= cp_len <= fft_len }
- ${ packet_len_key != "" }

templates:
    imports: from gnuradio import sparsechan
    make: |-
        sparsechan.ofdm_rx(
            fft_len=${fft_len}, cp_len=${cp_len}, packet_length_tag_key=${packet_len_key},
            % if occupied_carriers:
            occupied_carriers=${occupied_carriers},
            % endif
            % if pilot_carriers:
            pilot_carriers=${pilot_carriers},
            % endif
            % if pilot_symbols:
            pilot_symbols=${pilot_symbols},
            % endif
            % if sync_word1:
            sync_word1=${sync_word1},
            % endif
            % if sync_word2:
            sync_word2=${sync_word2},
            % endif
            bps_header=${header_mod.bps}, bps_payload=${payload_mod.bps}, debug_log=${log},
            scramble_bits=${scramble_bits}, antennas=${antennas}, method=${method})

documentation: |-
    Replaces the stock OFDM Receiver, and works with the unmodified OFDM Transmitter. Give it the transmitter's parameters, and connect each antenna.

    It puts out the bytes of each packet whose CRC-32 passes, tagged with its length, packet_num and ofdm_sync_carr_offset.

    Occupied Carriers, Pilot Carriers, Pilot Symbols, Sync Words: leave them blank for the stock defaults. A Sync Word 2 of () means one word only.
    Method: "auto" follows the channel through each packet on its data. The others use the sync words alone, for comparison.

file_format: 1
