// A SoapySDR module whose radio plays files. UHD opens it too, through its SoapySDR bridge. See __init__.py.
//
// Arguments, beside driver=player:
//   folder    holds 806000000.cf32 and the like, each [time, channel], which loop while tuned there; else other.cf32.
//             The settings are logged to settings.txt there, and the first samples sent are kept in sent.cf32.
//   keep      how many samples to keep of what is sent, if not the usual
//   underflow the sample after which sending reports an underflow
//   jam       the sample from which it takes no more
//   channels  how many
//   clock     a master clock in hertz, which is divided by a whole number; without it any rate is exact
//   speed     how much faster than real time it plays. It waits for a slow reader, so only `faults` lose samples
//   stamps    0 for a radio with no clock of its own
//   late      how many starts come too late
//   wake      seconds that a start takes. With it, the files play by the host's clock, alike for every radio
//   faults    SAMPLE:KIND:SIZE/...; overflow, silent (no error code) and dropped (one code for each channel) lose SIZE
//             samples; timeout and corrupt spoil SIZE reads; stall ends the stream, and vanish the radio
//   refuse    a reason not to open
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <complex>
#include <fstream>
#include <map>
#include <mutex>
#include <sstream>
#include <thread>

namespace {

using SoapySDR::Kwargs;
using Sample = std::complex<float>;
using Strings = std::vector<std::string>;

constexpr long long packet_samples = 1996, kept_samples = 1 << 19;

double host_seconds()
{
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

void pause_for(double seconds) { std::this_thread::sleep_for(std::chrono::duration<double>(seconds)); }

struct Fault {
    std::string kind;
    long long size;
};

class Player : public SoapySDR::Device {
public:
    explicit Player(const Kwargs& args) : args_(args), log_(args.at("folder") + "/settings.txt", std::ios::app)
    {
        if (args.count("refuse"))
            throw std::runtime_error(args.at("refuse"));
        std::string list = args.count("faults") ? args.at("faults") : "";
        std::replace_if(list.begin(), list.end(), [](char letter) { return letter == ':' || letter == '/'; }, ' ');
        std::istringstream words(list);
        Fault fault;
        for (long long at; words >> at >> fault.kind >> fault.size;)
            faults_[at] = fault;
    }

    std::string getDriverKey() const override { return "player"; }
    std::string getHardwareKey() const override { return "Player"; }
    size_t getNumChannels(int) const override { return channels_; }

    Strings listAntennas(int, size_t) const override { return {"RX", "TX/RX"}; }
    void setAntenna(int, size_t channel, const std::string& name) override { note("antenna", channel, name); }
    Strings listClockSources() const override { return {"internal", "external"}; }
    void setClockSource(const std::string& name) override { note("clock_source", 0, name); }
    Strings listTimeSources() const override { return {"internal", "external"}; }
    void setTimeSource(const std::string& name) override { note("time_source", 0, name); }

    Strings listGains(int, size_t) const override { return {"LNA"}; }
    SoapySDR::Range getGainRange(int, size_t, const std::string&) const override { return {0, 37.5}; }
    double getGain(int, size_t, const std::string&) const override { return gain_; }
    void setGain(int, size_t channel, const std::string&, double gain) override { note("gain", channel, gain_ = gain); }
    bool hasGainMode(int, size_t) const override { return true; }
    void setGainMode(int, size_t channel, bool automatic) override { note("automatic_gain", channel, automatic); }

    SoapySDR::RangeList getBandwidthRange(int, size_t) const override { return {{1.5e6, 1.5e6}, {5e6, 56e6}}; }
    double getBandwidth(int, size_t) const override { return 56e6; }
    void setBandwidth(int, size_t channel, double width) override { note("bandwidth", channel, width); }

    Strings listFrequencies(int, size_t) const override { return {"RF"}; }
    SoapySDR::RangeList getFrequencyRange(int, size_t, const std::string& part) const override
    {
        return {part == "RF" ? SoapySDR::Range(50e6, 6e9) : SoapySDR::Range(0, 0)};
    }
    double getFrequency(int, size_t, const std::string& part) const override { return part == "RF" ? +frequency_ : 0; }
    void setFrequency(int, size_t channel, const std::string& part, double frequency, const Kwargs&) override
    {
        if (part == "RF")
            note("frequency", channel, frequency_ = frequency);
    }

    double getMasterClockRate() const override { return number("clock", rate_); }
    SoapySDR::RangeList getSampleRateRange(int, size_t) const override { return {{1e5, 61.44e6}}; }
    double getSampleRate(int, size_t) const override { return rate_; }
    void setSampleRate(int, size_t, double rate) override
    {
        rate_ = number("clock", rate) / std::round(number("clock", rate) / rate);
    }

    bool hasHardwareTime(const std::string&) const override { return stamps_; }
    long long getHardwareTime(const std::string& which) const override
    {
        const double now = which == "PPS" ? std::floor(host_seconds()) : host_seconds();
        return std::llround((now - time_zero_) * 1e9);
    }
    void setHardwareTime(long long ns, const std::string& which) override
    {
        if (which != "CMD")
            time_zero_ = (which == "PPS" ? std::ceil(host_seconds()) : host_seconds()) - ns / 1e9;
    }

    Strings getStreamFormats(int, size_t) const override { return {"CF32"}; }
    size_t getStreamMTU(SoapySDR::Stream*) const override { return packet_samples; }
    SoapySDR::Stream* setupStream(int, const std::string&, const std::vector<size_t>& chosen, const Kwargs&) override
    {
        chosen_ = chosen.empty() ? std::vector<size_t>{0} : chosen;
        return reinterpret_cast<SoapySDR::Stream*>(&chosen_);
    }
    void closeStream(SoapySDR::Stream*) override { note("stream", 0, "closed"); }

    int activateStream(SoapySDR::Stream*, int flags, long long ns, size_t) override
    {
        if (gone_)
            throw std::runtime_error("USB transfer failed: no such device");
        const bool timed = flags & SOAPY_SDR_HAS_TIME;
        note("timed_start", 0, timed);
        if ((late_now_ = late_starts_-- > 0))
            return 0;
        const double start = timed ? time_zero_ + ns / 1e9 : host_seconds() + number("wake", 0);
        if (std::isnan(first_)) {
            first_ = start;
            place_ = args_.count("wake") ? std::llround(start * rate_) : 0;
            note("start", 0, first_ - time_zero_);
        }
        next_ = std::max(next_, std::llround((start - first_) * rate_ * speed_));
        streaming_ = true;
        note("streaming", 0, true);
        return 0;
    }

    int deactivateStream(SoapySDR::Stream*, int, long long) override
    {
        note("streaming", 0, streaming_ = false);
        return gone_ ? SOAPY_SDR_STREAM_ERROR : 0;
    }

    int readStream(SoapySDR::Stream*, void* const* out, size_t room, int& flags, long long& ns, long timeout_us) override
    {
        flags = 0;
        if (late_now_.exchange(false))
            return SOAPY_SDR_TIME_ERROR;
        if (const int code = streaming_ ? strike() : 0)
            return code;
        const auto coming = faults_.upper_bound(next_);
        const long long count = std::min({static_cast<long long>(room), packet_samples,
                                          coming == faults_.end() ? packet_samples : coming->first - next_});
        // A radio that has stopped keeps nobody waiting for long, so that the tests are quick.
        const double wait = streaming_ ? first_ + (next_ + count) / rate_ / speed_ - host_seconds() : 0.01;
        pause_for(std::min(wait, timeout_us / 1e6));
        if (!streaming_ || wait > timeout_us / 1e6)
            return SOAPY_SDR_TIMEOUT;
        const std::vector<Sample>& air = heard();
        for (long long n = 0; n < count; ++n) {
            const Sample* all = &air[(place_ + next_ + n) % (air.size() / channels_) * channels_];
            for (size_t port = 0; port < chosen_.size(); ++port)
                static_cast<Sample*>(out[port])[n] = all[chosen_[port]];
        }
        flags = stamps_ ? SOAPY_SDR_HAS_TIME : 0;
        ns = stamps_ ? std::llround((first_ - time_zero_ + next_ / rate_) * 1e9) : 0;
        next_ += count;
        return count;
    }

    int writeStream(SoapySDR::Stream*, const void* const* in, size_t count, int& flags, long long, long) override
    {
        if (next_ >= number("jam", INFINITY))
            return SOAPY_SDR_TIMEOUT;
        if (!next_)
            note("timed_start", 0, bool(flags & SOAPY_SDR_HAS_TIME));
        if (flags & SOAPY_SDR_END_BURST)
            note("bursts", 0, ++bursts_);
        if (next_ <= underflow_at_ && underflow_at_ < next_ + count)
            underflowed_ = true;
        std::ofstream file(args_.at("folder") + "/sent.cf32", std::ios::binary | std::ios::app);
        // Silence before the first sound is only counted.
        for (size_t n = 0; n < count && kept_ < keep_; ++n) {
            if (!kept_ && static_cast<const Sample*>(in[0])[n] == Sample())
                continue;
            for (size_t port = 0; port < chosen_.size(); ++port)
                file.write(static_cast<const char*>(in[port]) + n * sizeof(Sample), sizeof(Sample));
            ++kept_;
        }
        next_ += count;
        pause_for(count / rate_ / speed_);
        return count;
    }

    int readStreamStatus(SoapySDR::Stream*, size_t&, int&, long long&, long timeout_us) override
    {
        if (underflowed_.exchange(false))
            return SOAPY_SDR_UNDERFLOW;
        pause_for(timeout_us / 1e6);
        return SOAPY_SDR_TIMEOUT;
    }

private:
    double number(const char* key, double usual) const { return args_.count(key) ? std::stod(args_.at(key)) : usual; }

    template <typename Value>
    void note(const char* name, size_t channel, const Value& value)
    {
        const std::lock_guard lock(log_mutex_);
        log_.precision(15);
        log_ << name << ' ' << channel << ' ' << value << std::endl;
    }

    // Let the fault at the next sample happen, if there is one, and return its error code.
    int strike()
    {
        const auto found = faults_.find(next_);
        if (found == faults_.end())
            return 0;
        const auto [kind, size] = found->second;
        const bool spoils = kind == "timeout" || kind == "corrupt";
        if (++strikes_ >= (spoils ? size : kind == "dropped" ? static_cast<long long>(chosen_.size()) : 1)) {
            faults_.erase(found);
            strikes_ = 0;
            next_ += spoils ? 0 : size;
        }
        gone_ = kind == "vanish";
        streaming_ = !gone_ && kind != "stall";
        if (kind == "overflow" || kind == "dropped")
            return SOAPY_SDR_OVERFLOW;
        return kind == "silent" ? 0 : kind == "corrupt" ? SOAPY_SDR_CORRUPTION : SOAPY_SDR_TIMEOUT;
    }

    const std::vector<Sample>& heard()
    {
        const std::string tuned = std::to_string(std::llround(frequency_));
        std::vector<Sample>& air = files_[tuned];
        for (const std::string& name : {tuned, std::string("other")}) {
            if (!air.empty())
                break;
            std::ifstream file(args_.at("folder") + "/" + name + ".cf32", std::ios::binary | std::ios::ate);
            air.resize(file ? file.tellg() / sizeof(Sample) : 0);
            file.seekg(0).read(reinterpret_cast<char*>(air.data()), air.size() * sizeof(Sample));
        }
        air.resize(std::max(air.size(), channels_));
        return air;
    }

    const Kwargs args_;
    const size_t channels_ = number("channels", 2);
    const double speed_ = number("speed", 1), keep_ = number("keep", kept_samples);
    const double underflow_at_ = number("underflow", -1);
    const bool stamps_ = number("stamps", 1);
    std::ofstream log_;
    std::mutex log_mutex_;
    std::map<long long, Fault> faults_;
    std::map<std::string, std::vector<Sample>> files_;
    std::vector<size_t> chosen_;
    std::atomic<double> frequency_ = 1e9;
    std::atomic<bool> streaming_ = false, late_now_ = false, gone_ = false, underflowed_ = false;
    double rate_ = 1e6, gain_ = 0, time_zero_ = host_seconds() - 1234.5, first_ = NAN;
    long long next_ = 0, place_ = 0, strikes_ = 0, kept_ = 0, bursts_ = 0, late_starts_ = number("late", 0);
};

const SoapySDR::Registry registry(
    "player", [](const Kwargs& args) { return args.count("folder") ? SoapySDR::KwargsList{args} : SoapySDR::KwargsList{}; },
    [](const Kwargs& args) -> SoapySDR::Device* { return new Player(args); }, SOAPY_SDR_ABI_VERSION);

} // namespace
