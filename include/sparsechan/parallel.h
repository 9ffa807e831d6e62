// Work for a few helper threads. None of it may need the GIL, or give results that depend on which thread does it.
#pragma once

#include <atomic>
#include <cstddef>
#include <functional>
#include <memory>

namespace sparsechan {

// Work that a helper starts as soon as one is free. If none has by the time it is needed, the owner does it, so a busy
// machine never makes anyone wait for a helper to wake.
class Task {
public:
    explicit Task(std::function<void()> work);
    Task(Task&&) = default;
    ~Task(); // Withdraws the work, or waits for it if it has started.

    void finish(); // Rethrows what the work threw.

    struct State;

private:
    std::shared_ptr<State> state_;
};

// Hands out the numbers below a count, each once, to whichever thread asks.
class Turns {
public:
    explicit Turns(std::ptrdiff_t count) : count_(count) {}
    bool take(std::ptrdiff_t& number) { return (number = next_.fetch_add(1, std::memory_order_relaxed)) < count_; }

private:
    const std::ptrdiff_t count_;
    std::atomic<std::ptrdiff_t> next_{0};
};

// Whether work on that many values is worth the wake-up of a helper.
bool worth_sharing(std::ptrdiff_t cells);

// Runs `work` on the calling thread, and on each helper that is free before the `count` turns are all taken. The
// calling thread first does `meanwhile`, if there is one.
void share(std::ptrdiff_t count, std::ptrdiff_t cells, const std::function<void(Turns&)>& work,
           const std::function<void()>& meanwhile = {});

} // namespace sparsechan
