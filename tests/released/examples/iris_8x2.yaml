# Two transmitters take turns to send the long training field of 802.11: a 32-sample prefix and two equal symbols.
version: 1
name: iris-8x2
sample_rate: 5e6
fft_len: 64
carriers: {from: -26, to: 26, except: [0]}
burst: true
symbols: 4
training_symbols: 4
prefix: [32, 0]
delay_window: [-0.8us, 3.2us]
pilots:
  - antenna: 0
    symbols: [0, 1]
    values: [1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1,
             1, -1, -1, 1, 1, -1, 1, -1, 1, -1, -1, -1, -1, -1, 1, 1, -1, -1, 1, -1, 1, -1, 1, 1, 1, 1]
  - antenna: 1
    symbols: [2, 3]
    values: [1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1,
             1, -1, -1, 1, 1, -1, 1, -1, 1, -1, -1, -1, -1, -1, 1, 1, -1, -1, 1, -1, 1, -1, 1, 1, 1, 1]
