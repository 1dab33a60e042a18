// Plain system calls, made at once or on a thread.
//
// A call that can block gets a thread of its own. It may be waiting for a device or mount that this process serves,
// or for one that is stuck, and any pool could fill up with such calls.
#include "addon.h"

#include <fcntl.h>
#include <linux/close_range.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
#include <unistd.h>

enum { MOST_ARGUMENTS = 6, STACK_BYTES = 256 * 1024 };

typedef struct {
  int32_t number;
  long arguments[MOST_ARGUMENTS];
} Call;

typedef struct Job {
  void *(*run)(void *job);
  // What `run_isolated` runs.
  void *(*isolated)(void *job);
  long result;
  napi_deferred deferred;
  napi_threadsafe_function finished;
  // Keeps the buffers alive while the kernel uses them.
  napi_ref buffers;
  Call call;
  int32_t descriptor;
  uint32_t message_count;
  struct iovec messages[];
} Job;

// A number stands for itself, a typed array for its address.
static bool to_word(napi_env env, napi_value value, long *word) {
  return OK(napi_get_value_int64(env, value, word)) ||
         OK(napi_get_typedarray_info(env, value, NULL, NULL, (void **)word, NULL, NULL));
}

static long perform(const Call *call) {
  const long *a = call->arguments;
  // The descriptor is gone even if close is interrupted, and its number may be somebody else's by now.
  if (call->number == SYS_close) return close(a[0]) == 0 ? 0 : -errno;
  return RESULT_OF(syscall(call->number, a[0], a[1], a[2], a[3], a[4], a[5]));
}

napi_value call_now(napi_env env, napi_callback_info info) {
  ARGUMENTS(1 + MOST_ARGUMENTS);
  Call call = {0};
  REQUIRE(argc <= 1 + MOST_ARGUMENTS && OK(napi_get_value_int32(env, argv[0], &call.number)));
  for (size_t i = 1; i < argc; i++) REQUIRE(to_word(env, argv[i], &call.arguments[i - 1]));
  return number(env, perform(&call));
}

// Signals stay with Node's own threads.
int start_thread(pthread_t *thread, void *(*run)(void *), void *job) {
  pthread_attr_t attributes;
  sigset_t all, before;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, STACK_BYTES);
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  int error = pthread_create(thread, &attributes, run, job);
  pthread_sigmask(SIG_SETMASK, &before, NULL);
  pthread_attr_destroy(&attributes);
  return -error;
}

static void report(Job *job) {
  // The main thread frees the job as soon as it hears of it.
  napi_threadsafe_function finished = job->finished;
  if (OK(napi_call_threadsafe_function(finished, job, napi_tsfn_nonblocking))) {
    napi_release_threadsafe_function(finished, napi_tsfn_release);
  }
}

static void *run_and_report(void *data) {
  Job *job = data;
  job->run(job);
  report(job);
  return NULL;
}

static void settle(napi_env env, napi_value function, void *context, void *data) {
  (void)function, (void)context;
  Job *job = data;
  if (env) {
    napi_resolve_deferred(env, job->deferred, number(env, job->result));
    napi_delete_reference(env, job->buffers);
  }
  free(job);
}

static napi_value start_job(napi_env env, const Job *prepared, napi_value buffers) {
  Job *job = calloc(1, sizeof(Job) + prepared->message_count * sizeof(struct iovec));
  REQUIRE(job);
  *job = *prepared;
  bool valid = true;
  for (uint32_t i = 0; valid && i < job->message_count; i++) {
    valid = buffer_at(env, buffers, i, &job->messages[i].iov_base, &job->messages[i].iov_len);
  }
  napi_value promise, name;
  if (!valid || !OK(napi_create_string_latin1(env, "system call", NAPI_AUTO_LENGTH, &name)) ||
      !OK(napi_create_promise(env, &job->deferred, &promise)) ||
      !OK(napi_create_reference(env, buffers, 1, &job->buffers)) ||
      !OK(napi_create_threadsafe_function(env, NULL, NULL, name, 0, 1, NULL, NULL, NULL, settle, &job->finished))) {
    free(job);
    return bad_argument(env, __func__, "an array of buffers");
  }
  pthread_t thread;
  int error = start_thread(&thread, run_and_report, job);
  if (error) {
    job->result = error;
    report(job);
  } else {
    pthread_detach(thread);
  }
  return promise;
}

static void *run_call(void *data) {
  Job *job = data;
  job->result = perform(&job->call);
  return NULL;
}

napi_value call_in_thread(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  Job job = {.run = run_call};
  uint32_t count;
  REQUIRE(OK(napi_get_value_int32(env, argv[0], &job.call.number)));
  REQUIRE(OK(napi_get_array_length(env, argv[1], &count)) && count <= MOST_ARGUMENTS);
  for (uint32_t i = 0; i < count; i++) {
    napi_value argument;
    REQUIRE(OK(napi_get_element(env, argv[1], i, &argument)) && to_word(env, argument, &job.call.arguments[i]));
  }
  return start_job(env, &job, argv[1]);
}

// A write to /dev/fuse can sleep, beyond the reach of SIGKILL, until this process answers some request. A thread
// stuck there would keep all the descriptors of a killed process open, when their closing is what tells the keeper
// and the kernel of the death. So this thread leaves the shared descriptor table, and keeps only the one it needs.
void keep_only(int descriptor) {
  if (syscall(SYS_close_range, descriptor + 1, ~0U, CLOSE_RANGE_UNSHARE) == 0 && descriptor > 0) {
    syscall(SYS_close_range, 0, descriptor - 1, 0);
  }
}

static void *write_with_own_table(void *data) {
  Job *job = data;
  keep_only(job->descriptor);
  for (uint32_t i = 0; i < job->message_count; i++) {
    long result = RESULT_OF(writev(job->descriptor, &job->messages[i], 1));
    if (result < 0 && result != -ENOENT) job->result = result;
  }
  return NULL;
}

// The mount is named by a working directory, because older kernels take no O_PATH descriptor for that.
static long touch(const Job *job) {
  const struct iovec *path = &job->messages[0], *handle = &job->messages[1], *times = &job->messages[2];
  struct statx status;
  int mount = open(path->iov_base, O_PATH | O_DIRECTORY);
  if (mount < 0 || statx(mount, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &status)) return -errno;
  if (makedev(status.stx_dev_major, status.stx_dev_minor) != (dev_t)job->call.arguments[0]) return -EXDEV;
  int file = fchdir(mount) ? -1 : open_by_handle_at(AT_FDCWD, handle->iov_base, O_PATH);
  if (file < 0) return -errno;
  if (times->iov_len > 0) return RESULT_OF(utimensat(file, "", times->iov_base, AT_EMPTY_PATH));
  return RESULT_OF(statx(file, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_BASIC_STATS, &status));
}

// These calls wait for this process's answers too, so their thread keeps none of its descriptors.
static void *touch_with_own_table(void *data) {
  Job *job = data;
  if (syscall(SYS_close_range, 0, ~0U, CLOSE_RANGE_UNSHARE) || unshare(CLONE_FS)) {
    job->result = -errno;
    return NULL;
  }
  job->result = touch(job);
  // A thread is joined before its descriptors and working directory go, and those would keep the mount busy.
  if (chdir("/") == 0) syscall(SYS_close_range, 0, ~0U, 0);
  return NULL;
}

// Waking the event loop takes one of its descriptors, so a second thread that still has them does the reporting.
static void *run_isolated(void *data) {
  Job *job = data;
  pthread_t thread;
  int error = start_thread(&thread, job->isolated, job);
  if (error) job->result = error;
  else pthread_join(thread, NULL);
  return NULL;
}

napi_value write_isolated(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  Job job = {.run = run_isolated, .isolated = write_with_own_table};
  REQUIRE(OK(napi_get_value_int32(env, argv[0], &job.descriptor)) && job.descriptor >= 0);
  REQUIRE(OK(napi_get_array_length(env, argv[1], &job.message_count)));
  return start_job(env, &job, argv[1]);
}

napi_value touch_by_handle(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  Job job = {.run = run_isolated, .isolated = touch_with_own_table, .message_count = 3};
  REQUIRE(OK(napi_get_value_int64(env, argv[0], &job.call.arguments[0])));
  return start_job(env, &job, argv[1]);
}
