// What each stream sent in one symbol: pilots, and soft decisions on the data. The twin is kernel/burst_track.py.
#pragma once

#include <sparsechan/burst/oscillator.h>

namespace sparsechan::burst {

// With a `single` stream, the compiler drops all loops over streams.
template <bool single>
class Sent {
public:
    struct Stream {
        Complexes mean, matched, shift;
        Floats variance{}, snr{};
    };

    SPARSECHAN_INLINE Sent(const Setting& setting, const Band& band)
        : correlations(band.blocks), s(setting), band(band), sent(band.blocks * streams()), grams(sent.size() * streams()),
          inverse(streams() * streams())
    {
        for (int k = 0; k < band.blocks; ++k)
            for (int tx = 0; tx < streams(); ++tx)
                sent[k * streams() + tx].shift = load(s.shifts + tx * s.width + band.low + k * count, band.left(k));
    }

    SPARSECHAN_INLINE const Stream& at(int block, int tx) const { return sent[block * streams() + tx]; }

    // Combines the antennas under the predicted phase and timing, and takes the pilots for all that was sent.
    SPARSECHAN_INLINE void combine(const Burst& b, std::size_t at, const std::vector<Link>& links,
                                   const std::vector<Antenna>& antennas, const Oscillator& loops)
    {
        const float offset = Oscillator::cycles(loops.phase.level), slope = loops.timing.level * (-0.5 / M_PI);
        for (int k = 0; k < band.blocks; ++k) {
            const Complexes back = turn(offset + slope * band.at[k].frequency);
            for (int tx = 0; tx < streams(); ++tx) {
                Complexes matched;
                for (int rx = 0; rx < s.antennas; ++rx)
                    matched += links[rx * streams() + tx].response[k].conj()
                        * load(b.received + rx * s.symbols * s.width + at + k * count, band.left(k))
                        * (antennas[rx].trust / antennas[rx].scale);
                for (int other = 0; other < streams(); ++other) {
                    Complexes gram;
                    for (int rx = 0; rx < s.antennas; ++rx) {
                        const Link* own = &links[rx * streams()];
                        gram += (single ? Complexes{own->response[k].power(), Floats{}}
                                        : own[tx].response[k].conj() * own[other].response[k])
                            * antennas[rx].trust;
                    }
                    grams[(k * streams() + tx) * streams() + other] = gram;
                }
                Stream& here = sent[k * streams() + tx];
                here.matched = matched * back, here.variance = here.snr = Floats{};
                here.mean = load(b.known + tx * s.symbols * s.width + at + k * count, band.left(k)) * band.at[k].used;
            }
            correlate(k);
        }
    }

    SPARSECHAN_INLINE void decide(const Constellation& points, const bool* data, const Complexes& turned)
    {
        for (int k = 0; k < band.blocks; ++k) {
            std::uint64_t flags = 0; // Copied whole where possible, which is one instruction.
            band.left(k) >= count ? std::memcpy(&flags, data + k * count, count)
                                  : std::memcpy(&flags, data + k * count, band.left(k));
            typedef std::uint8_t Bytes __attribute__((vector_size(count)));
            const Floats open = __builtin_convertvector(__builtin_convertvector((Bytes)flags, Ints), Floats)
                * band.at[k].used;
            Stream* own = &sent[k * streams()];
            for (int tx = 0; tx < streams(); ++tx)
                own[tx].matched = own[tx].matched * turned;
            if (!single) {
                std::copy_n(&grams[k * inverse.size()], inverse.size(), inverse.data());
                invert_loaded(inverse.data(), streams());
            }
            for (int tx = 0; tx < streams(); ++tx) {
                Complexes matched, mean;
                Floats energy{};
                if (single) {
                    matched = own->matched, own->snr = grams[k].re;
                } else {
                    const Floats precision = 1 / larger(inverse[tx * streams() + tx].re, Floats{} + tiny);
                    for (int other = 0; other < streams(); ++other)
                        matched += inverse[tx * streams() + other] * own[other].matched;
                    matched = matched * precision, own[tx].snr = larger(precision - 1, Floats{});
                }
                points.decide(matched, own[tx].snr, band.at[k].used, mean, energy);
                own[tx].mean = own[tx].mean * (1 - open) + mean * open;
                own[tx].variance = larger(energy - mean.power(), Floats{}) * open;
            }
            correlate(k);
        }
    }

    std::vector<Correlation> correlations;

private:
    SPARSECHAN_INLINE int streams() const { return single ? 1 : s.streams; }

    SPARSECHAN_INLINE void correlate(int k)
    {
        const Stream* own = &sent[k * streams()];
        Complexes product;
        Floats weight{};
        for (int tx = 0; tx < streams(); ++tx) {
            const Complexes* gram = &grams[(k * streams() + tx) * streams()];
            product += own[tx].mean.conj() * own[tx].matched;
            weight += gram[tx].re * own[tx].mean.power();
            for (int other = 0; other < tx; ++other)
                weight += 2 * (own[tx].mean.conj() * gram[other] * own[other].mean).re;
        }
        correlations[k] = {product, weight};
    }

    const Setting& s;
    const Band& band;
    std::vector<Stream> sent;              // [block, tx]
    std::vector<Complexes> grams, inverse; // [block, tx, tx], and one block's
};

} // namespace sparsechan::burst
