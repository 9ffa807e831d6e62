"""An HT and VHT transmitter that shares no code or table with the package. It follows clauses 19 and 21 of IEEE 802.11
equation by equation, bit by bit, and makes samples at 20 MS/s for each channel of the frame's width."""

import numpy as np

LEFT = [1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1, 1, 1, 1]
RIGHT = [1, -1, -1, 1, 1, -1, 1, -1, 1, -1, -1, -1, -1, -1, 1, 1, -1, -1, 1, -1, 1, -1, 1, 1, 1, 1]
FULL, GAP = [*LEFT, 1, *RIGHT], [-1, -1, -1, 1, 1, -1, 1, -1, 1, 1, -1]
LTF = {
    1: [1, 1, *LEFT, 0, *RIGHT, -1, -1],
    2: [*FULL, -1, -1, -1, 1, 0, 0, 0, -1, 1, 1, -1, *FULL],
    4: [*FULL, *GAP, *FULL, 1, -1, 1, -1, 0, 0, 0, 1, -1, -1, 1, *FULL, *GAP, *FULL],
}
STF = {-24: 1, -20: -1, -16: 1, -12: -1, -8: -1, -4: 1, 4: -1, 8: -1, 12: 1, 16: 1, 20: 1, 24: 1}
PILOTS = {1: [-21, -7, 7, 21], 2: [-53, -25, -11, 11, 25, 53], 4: [-103, -75, -39, -11, 11, 39, 75, 103]}
PSI = {
    (1, 1): [[1, 1, 1, -1]],
    (1, 2): [[1, 1, -1, -1], [1, -1, -1, 1]],
    (1, 3): [[1, 1, -1, -1], [1, -1, 1, -1], [-1, 1, 1, -1]],
    (1, 4): [[1, 1, 1, -1], [1, 1, -1, 1], [1, -1, 1, 1], [-1, 1, 1, 1]],
    (2, 1): [[1, 1, 1, -1, -1, 1]],
    (2, 2): [[1, 1, -1, -1, -1, -1], [1, 1, 1, -1, 1, 1]],
    (2, 3): [[1, 1, -1, -1, -1, -1], [1, 1, 1, -1, 1, 1], [1, -1, 1, -1, -1, 1]],
    (2, 4): [[1, 1, -1, -1, -1, -1], [1, 1, 1, -1, 1, 1], [1, -1, 1, -1, -1, 1], [-1, 1, 1, 1, -1, 1]],
}
P4 = np.array([[1, -1, 1, 1], [1, 1, -1, 1], [1, 1, 1, -1], [-1, 1, 1, 1]])
W = np.exp(-2j * np.pi / 6)
P6 = np.array([[1, -(W**m), W ** (2 * m), W ** (3 * m), W ** (4 * m), -(W ** (5 * m))] for m in range(6)])
P8 = np.vstack([np.hstack([P4, P4]), np.hstack([P4, -P4])])
LTFS = [0, 1, 2, 4, 4, 6, 6, 8, 8]
STREAM_NS = [0, -400, -200, -600, -350, -650, -100, -750]
CHAIN_NS = {1: [0], 2: [0, -200], 3: [0, -100, -200], 4: [0, -50, -100, -150]}
CHAIN_NS |= {6: [0, -200, -25, -150, -175, -125], 8: [0, -175, -150, -125, -25, -100, -50, -200]}
GAMMA = {1: [1], 2: [1, 1j], 4: [1, -1, -1, -1]}
# The bits of a point, the code's rate, and the places in its period that are stolen.
MCS = [(1, 1, 2), (2, 1, 2), (2, 3, 4), (4, 1, 2), (4, 3, 4), (6, 2, 3), (6, 3, 4), (6, 5, 6)]
STOLEN = {2: (2, []), 3: (4, [3]), 4: (6, [3, 4]), 6: (10, [3, 4, 7, 8])}
LEVELS = {1: [-1, 1], 2: [-3, -1, 3, 1], 3: [-7, -5, -1, -3, 7, 5, 1, 3]}


def field(value, count):
    return [value >> place & 1 for place in range(count)]


def crc(bits):
    c = [1] * 8
    for bit in bits:
        feedback = bit ^ c[7]
        c = [feedback, c[0] ^ feedback, c[1] ^ feedback, *c[2:7]]
    return [1 - bit for bit in c[::-1]]


def scrambler(state, count):
    bits = field(state, 7)
    for _ in range(count):
        bits.append(bits[-7] ^ bits[-4])
    return bits[7:]


POLARITY = [1 - 2 * bit for bit in scrambler(127, 127)]


def convolved(bits, denominator=2):
    a, b = (np.convolve(bits, taps)[: len(bits)] % 2 for taps in ([1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]))
    period, stolen = STOLEN[denominator]
    return [bit for n, bit in enumerate(np.column_stack([a, b]).ravel().tolist()) if n % period not in stolen]


def interleaved(bits, columns, per_point, rotation=0):
    count, s, out = len(bits), max(per_point // 2, 1), [0] * len(bits)
    for k, bit in enumerate(bits):
        i = count // columns * (k % columns) + k // columns
        j = s * (i // s) + (i + count - columns * i // count) % s
        out[(j - rotation * per_point) % count] = bit
    return out


def mapped(bits, per_point):
    if per_point == 1:
        return 2.0 * np.array(bits) - 1
    half = per_point // 2
    levels = np.take(LEVELS[half], np.reshape(bits, (-1, 2, half)) @ 2 ** np.arange(half)[::-1])
    return levels @ [1, 1j] / {2: 2, 4: 10, 6: 42}[per_point] ** 0.5


def a_mpdu(frames, padding=0):
    """`padding` empty delimiters follow each frame but the last."""

    def delimiter(length):
        bits = field(0, 4) + field(length, 12)
        return np.packbits(bits + crc(bits), bitorder="little").tobytes() + b"N"

    parts = [delimiter(len(frame)) + frame for frame in frames]
    return b"".join([part + bytes(-len(part) % 4) + padding * delimiter(0) for part in parts[:-1]] + parts[-1:])


class Ppdu:
    """`steering[subcarrier + 32 x channels, antenna, stream]` maps streams to antennas; by default one to one."""

    def __init__(self, channels, streams, steering=None, extension=0):
        self.extension, eye = extension, np.eye(streams + extension)[:, :streams]
        self.channels, self.streams, self.size = channels, streams, 64 * channels
        self.k = np.arange(self.size) - self.size // 2
        self.steering = np.tile(eye, (self.size, 1, 1)) if steering is None else steering
        self.antennas, self.parts = self.steering.shape[1], []
        self.ltf = np.zeros(self.size)
        self.ltf[self.size // 2 - len(LTF[channels]) // 2 :][: len(LTF[channels])] = LTF[channels]
        self.pilots = np.array(PILOTS[channels]) + self.size // 2

    def shifted(self, nanoseconds):
        return np.exp(-2j * np.pi * 312.5e3 * np.outer(nanoseconds, self.k) * 1e-9)

    def emit(self, tones, prefix, length=64):
        """Every field has a power of one, over all antennas."""
        tones = (
            tones * np.repeat(GAMMA[self.channels], 64) / (np.count_nonzero(tones.any(axis=0)) * self.streams) ** 0.5
        )
        times = np.arange(-prefix * self.channels, length * self.channels)
        self.parts.append(np.fft.ifft(np.fft.ifftshift(tones, axes=1))[:, times % self.size] * self.size)

    def legacy(self, tones, prefix=16, length=64):
        one = np.zeros(64, complex)
        one[np.array(list(tones)) + 32] = list(tones.values())
        copies = np.tile(one, self.channels) * self.shifted(CHAIN_NS[self.antennas])
        self.emit(copies * (self.streams / self.antennas) ** 0.5, prefix, length)

    def signal(self, bits, first, turns):
        coded, carriers = convolved(bits), [k for k in range(-26, 27) if k and k not in PILOTS[1]]
        for n, turn in enumerate(turns):
            tones = dict(zip(carriers, turn * mapped(interleaved(coded[48 * n :][:48], 16, 1), 1), strict=True))
            self.legacy(tones | dict(zip(PILOTS[1], POLARITY[first + n] * np.array([1, 1, 1, -1]), strict=True)))

    def steered(self, tones, prefix=16):
        self.emit(np.einsum("kas,sk->ak", self.steering, tones * self.shifted(STREAM_NS[: self.streams])), prefix)

    def head(self, microseconds, second, turns, vht=False):
        """All up to the end of the long training, for a frame that lasts so much longer."""
        count = LTFS[self.streams]
        short = {k: sign * (1 + 1j) / 2**0.5 for k, sign in STF.items()}
        self.legacy(short, 32, 128)
        self.legacy({k - 26: value for k, value in enumerate([*LEFT, 0, *RIGHT])}, 32, 128)
        bits = [
            1,
            1,
            0,
            1,
            0,
            *field(3 * int(np.ceil(round(3 + count + LTFS[self.extension] + microseconds / 4, 6))) - 3, 12),
        ]
        self.signal([*bits, sum(bits) % 2] + [0] * 6, 0, [1])
        self.signal(second + crc(second) + [0] * 6, 1, turns)
        self.steered(np.tile([short.get(k, 0) for k in range(-32, 32)], (self.streams, self.channels)))
        p = P4 if count <= 4 else P6 if count == 6 else P8
        for n in range(count):
            tones = np.outer(p[: self.streams, n], self.ltf).astype(complex)
            if vht:
                tones[:, self.pilots] = tones[0, self.pilots]
            self.steered(tones)
        for n in range(LTFS[self.extension]):
            tones = np.outer(P4[: self.extension, n], self.ltf) * self.shifted(STREAM_NS[: self.extension])
            self.emit(np.pad(tones, ((self.streams, 0), (0, 0))), 16)

    def data(self, points, prefix, pilots=True):
        """`points[stream, symbol, data subcarrier]`"""
        for n in range(points.shape[1]):
            tones = np.ones((self.streams, self.size), complex) * (self.ltf != 0)
            tones[:, np.setdiff1d(np.flatnonzero(self.ltf), self.pilots)] = points[:, n]
            if pilots:
                tones[:, self.pilots] = np.roll(PSI[self.channels, self.streams], -n, axis=1) * POLARITY[(n + 3) % 127]
            self.steered(tones, prefix)
        return np.hstack(self.parts).astype(np.complex64)


def ht(psdu, mcs, channels=1, short=False, aggregate=False, stbc=0, ldpc=0, extension=0, steering=None, seed=93):
    """Return samples[antenna, time]. `ldpc` sets only the flag."""
    (per_point, numerator, denominator), streams = MCS[mcs % 8], mcs // 8 + 1
    per_stream = {1: 52, 2: 108}[channels] * per_point
    per_symbol = streams * per_stream * numerator // denominator
    encoders = 2 if channels == 2 and mcs in (21, 22, 23, 28, 29, 30, 31) else 1
    bits = [0] * 16 + [bit for byte in psdu for bit in field(byte, 8)]
    end, step = len(bits), 2 if stbc else 1
    symbols = step * -(-(end + 6 * encoders) // (step * per_symbol))
    bits += [0] * (symbols * per_symbol - end)
    bits = [a ^ b for a, b in zip(bits, scrambler(seed, len(bits)), strict=True)]
    bits[end : end + 6 * encoders] = [0] * 6 * encoders
    coded = [convolved(bits[j::encoders], denominator) for j in range(encoders)]
    s, points = max(per_point // 2, 1), []
    for stream in range(streams):
        places = (
            (k // s % encoders, stream * s + streams * s * (k // (encoders * s)) + k % s)
            for k in range(symbols * per_stream)
        )
        parsed = np.reshape([coded[j][i] for j, i in places], (symbols, -1)).tolist()
        columns, rotation = {1: (13, 11), 2: (18, 29)}[channels]
        rotation *= 2 * stream % 3 + 3 * (stream // 3)
        points.append([mapped(interleaved(own, columns, per_point, rotation), per_point) for own in parsed])
    if stbc:  # Of the first stream only.
        early, late = np.conj(points[0][::2]), np.conj(points[0][1::2])
        points.insert(1, np.stack([-late, early], axis=1).reshape(symbols, -1))
    second = [*field(mcs, 7), channels - 1, *field(len(psdu), 16), int(steering is None), 1, 1, int(aggregate)]
    second += [*field(stbc, 2), ldpc, int(short), *field(extension, 2)]
    ppdu = Ppdu(channels, streams + stbc, steering, extension)
    ppdu.head(symbols * (3.6 if short else 4), second, [1j, 1j])
    return ppdu.data(np.array(points)[:, : symbols * bool(psdu)], 8 if short else 16)


def vht(streams, channels=1, users=1, steering=None, symbols=6):
    """Return samples[antenna, time] of a frame whose training is followed by random points."""
    second = [*field(channels.bit_length() - 1, 2), 1, 0, *field(63 if users == 1 else 5, 6)]
    shares = [streams - 1] if users == 1 else [streams // users] * users
    second += [bit for share in shares + [0] * (4 - users) for bit in field(share, 3)] + [0, 1]
    second += [0, 0, 1, 0, *field(4, 4), int(steering is not None), 1]
    ppdu = Ppdu(channels, streams, steering)
    ppdu.head(4 * symbols, second, [1, 1j], vht=True)
    shape = streams, symbols, np.count_nonzero(ppdu.ltf) - len(ppdu.pilots)
    return ppdu.data(np.exp(0.5j * np.pi * (np.random.default_rng(0).integers(4, size=shape) + 0.5)), 16, pilots=False)
