// Runs tasks on a schedule's workers, which come from torch's thread pool or else are new threads.
//
//   worker w runs the tasks [count * w / workers, count * (w + 1) / workers)
//
// The split is fixed, so results do not depend on how the threads are timed.
#pragma once

#include <exception>
#include <stdexcept>
#include <thread>
#include <vector>

#include "abi.h"

namespace flashbutterfly {

// Calls `work(worker)` for each worker, in parallel. Torch's pool is preferred, because its idle threads spin, and
// would take the cores from threads of our own.
template <class Work>
void for_each_worker(const Schedule& schedule, Work work) {
  if (schedule.workers == 1) return work(0);

  if (schedule.parallel_for) {
    const RangeFunction run = [](int64_t begin, int64_t end, void* context) {
      for (int64_t worker = begin; worker < end; ++worker) (*static_cast<Work*>(context))(worker);
    };
    if (schedule.parallel_for(0, schedule.workers, 1, run, &work) != 0) throw std::runtime_error("torch's pool failed");
    return;
  }

  std::vector<std::thread> threads;
  for (int64_t worker = 1; worker < schedule.workers; ++worker) {
    try {
      threads.emplace_back(work, worker);
    } catch (const std::exception&) {
      work(worker);  // the system has no thread to spare, and the result does not depend on who computes it
    }
  }
  work(0);
  for (std::thread& thread : threads) thread.join();
}

// Calls `work(worker, index)` for each index. Neighbours can share a cache line, so each worker takes a run of them.
template <class Work>
void share_out(const Schedule& schedule, int64_t count, Work work) {
  for_each_worker(schedule, [&](int64_t worker) {
    const int64_t end = count * (worker + 1) / schedule.workers;
    for (int64_t index = count * worker / schedule.workers; index < end; ++index) work(worker, index);
  });
}

}  // namespace flashbutterfly
