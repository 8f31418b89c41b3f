// Preloaded into MPI runs. MPICH spins while it waits, and so keeps the core from the very rank
// that it waits for when there are more processes than cores. With this, an idle poll yields.

#include <dlfcn.h>
#include <sched.h>

extern "C" unsigned ucp_worker_progress(void *worker) {
  static const auto own =
      reinterpret_cast<unsigned (*)(void *)>(dlsym(RTLD_NEXT, "ucp_worker_progress"));
  const unsigned events = own(worker);
  if (events == 0) sched_yield();
  return events;
}
