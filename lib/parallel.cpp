#include <sparsechan/parallel.h>
#include <unistd.h>

#include <algorithm>
#include <condition_variable>
#include <cstdlib>
#include <deque>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace sparsechan {

struct Task::State {
    std::function<void()> work;
    std::atomic<bool> claimed{false}, done{false};
    std::exception_ptr failure;

    // Does the work, or with `run` false only marks it as done, unless another thread has come first.
    void claim(bool run)
    {
        if (claimed.exchange(true))
            return;
        try {
            if (run)
                work();
        } catch (...) {
            failure = std::current_exception();
        }
        done.store(true, std::memory_order_release);
    }

    // Tasks are short, so the helper is done sooner than this thread could sleep and wake.
    void wait() const
    {
        while (!done.load(std::memory_order_acquire))
            std::this_thread::yield();
    }
};

namespace {

// Waking a thread takes tens of microseconds, in which the caller would handle about half this many values.
constexpr std::ptrdiff_t fewest_cells = 20000;
// The loops are bound by memory beyond this.
constexpr int most_threads = 4;

class Helpers {
public:
    Helpers()
    {
        const char* setting = std::getenv("SPARSECHAN_THREADS");
        const int cores = static_cast<int>(std::thread::hardware_concurrency());
        const int threads = std::min(setting ? std::atoi(setting) : most_threads, cores);
        try {
            for (; count_ + 1 < threads; ++count_)
                std::thread([this] { serve(); }).detach();
        } catch (const std::system_error&) {
            // Owners do whatever no helper takes.
        }
    }

    // A forked child has none of the threads.
    int count() const { return getpid() == process_ ? count_ : 0; }

    void offer(const std::shared_ptr<Task::State>& task)
    {
        if (!count())
            return;
        {
            const std::lock_guard<std::mutex> lock(guard_);
            waiting_.push_back(task);
        }
        offered_.notify_one();
    }

private:
    void serve()
    {
        for (;;) {
            std::unique_lock<std::mutex> lock(guard_);
            offered_.wait(lock, [this] { return !waiting_.empty(); });
            const auto task = std::move(waiting_.front());
            waiting_.pop_front();
            lock.unlock();
            task->claim(true);
        }
    }

    const pid_t process_ = getpid();
    int count_ = 0;
    std::mutex guard_;
    std::condition_variable offered_;
    std::deque<std::shared_ptr<Task::State>> waiting_;
};

// Never destroyed, since its threads outlive main.
Helpers& helpers()
{
    static Helpers* const only = new Helpers;
    return *only;
}

} // namespace

Task::Task(std::function<void()> work) : state_(std::make_shared<State>())
{
    state_->work = std::move(work);
    helpers().offer(state_);
}

Task::~Task()
{
    if (state_) {
        state_->claim(false);
        state_->wait();
    }
}

void Task::finish()
{
    state_->claim(true);
    state_->wait();
    if (state_->failure)
        std::rethrow_exception(state_->failure);
}

bool worth_sharing(std::ptrdiff_t cells) { return cells >= fewest_cells && helpers().count() > 0; }

void share(std::ptrdiff_t count, std::ptrdiff_t cells, const std::function<void(Turns&)>& work,
           const std::function<void()>& meanwhile)
{
    Turns turns(count);
    std::vector<Task> tasks;
    const std::ptrdiff_t helping = worth_sharing(cells) ? std::min<std::ptrdiff_t>(helpers().count(), count - 1) : 0;
    for (std::ptrdiff_t helper = 0; helper < helping; ++helper)
        tasks.emplace_back([&] { work(turns); });
    if (meanwhile)
        meanwhile();
    work(turns);
    for (Task& task : tasks)
        task.finish();
}

} // namespace sparsechan
