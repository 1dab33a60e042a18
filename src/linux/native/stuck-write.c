// A write that the caller waits for as long as it can make progress. Time alone cannot tell a thread that is stuck
// from one that is short of CPU, so the thread's state decides.
#include "addon.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { MOST_BYTES = 64, LOOK_NANOSECONDS = 5 * 1000 * 1000, LOOKS_WHILE_STUCK = 10 };

typedef struct {
  int32_t descriptor;
  size_t length;
  char bytes[MOST_BYTES];
  long result;
  // The thread's directory below /proc, which may be of another PID namespace than its own.
  char task[64];
  atomic_bool named;
  // The second of the two threads to set this frees the structure.
  atomic_bool left;
} Write;

static void leave(Write *job) {
  if (atomic_exchange(&job->left, true)) free(job);
}

static void *run_write(void *data) {
  Write *job = data;
  keep_only(job->descriptor);
  job->named = readlink("/proc/thread-self", job->task, sizeof job->task - 1) > 0;
  job->result = RESULT_OF(write(job->descriptor, job->bytes, job->length));
  leave(job);
  return NULL;
}

static bool sleeps_uninterruptibly(const Write *job) {
  char path[96], status[128] = {0};
  if (!job->named) return false;
  snprintf(path, sizeof path, "/proc/%s/stat", job->task);
  int file = open(path, O_RDONLY | O_CLOEXEC);
  if (file < 0) return false;
  const char *name_end = read(file, status, sizeof status - 1) > 0 ? strrchr(status, ')') : NULL;
  close(file);
  return name_end && strncmp(name_end, ") D", 3) == 0;
}

static long await_write(pthread_t thread, const Write *job) {
  for (int looks = 0; looks < LOOKS_WHILE_STUCK; looks = sleeps_uninterruptibly(job) ? looks + 1 : 0) {
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    until.tv_nsec += LOOK_NANOSECONDS;
    until.tv_sec += until.tv_nsec / 1000000000;
    until.tv_nsec %= 1000000000;
    if (pthread_timedjoin_np(thread, NULL, &until) == 0) return job->result;
  }
  pthread_detach(thread);
  return -EAGAIN;
}

napi_value write_unless_stuck(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  int32_t descriptor;
  void *bytes;
  size_t length;
  REQUIRE(OK(napi_get_value_int32(env, argv[0], &descriptor)) && descriptor >= 0);
  REQUIRE(OK(napi_get_typedarray_info(env, argv[1], NULL, &length, &bytes, NULL, NULL)) && length <= MOST_BYTES);
  Write *job = calloc(1, sizeof(Write));
  REQUIRE(job);
  job->descriptor = descriptor;
  job->length = length;
  memcpy(job->bytes, bytes, length);
  pthread_t thread;
  if (start_thread(&thread, run_write, job)) {
    // With no thread to be had, the rare wait is better than a notification that is never sent.
    free(job);
    return number(env, RESULT_OF(write(descriptor, bytes, length)));
  }
  long result = await_write(thread, job);
  leave(job);
  return number(env, result);
}
