// The system calls that Node lacks. Like the kernel, each function returns a negative errno for a failure.
// Only a wrong argument type throws. See ../addon.ts for the signatures.
#pragma once

#include <errno.h>
#include <node_api.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>

#if !defined(__x86_64__) && !defined(__aarch64__)
#error "The structure layouts and constants in src/linux are those of x86-64 and arm64."
#endif

#define REQUIRE(condition)                                           \
  do {                                                               \
    if (!(condition)) return bad_argument(env, __func__, #condition); \
  } while (0)

#define OK(call) ((call) == napi_ok)

#define ARGUMENTS(count)  \
  size_t argc = count;    \
  napi_value argv[count]; \
  REQUIRE(OK(napi_get_cb_info(env, info, &argc, argv, NULL, NULL)))

// Evaluates a libc call to its result or the negative errno, trying again after a signal.
#define RESULT_OF(call)                       \
  ({                                          \
    long result_;                             \
    do result_ = (call);                      \
    while (result_ == -1 && errno == EINTR);  \
    result_ == -1 ? -(long)errno : result_;   \
  })

napi_value bad_argument(napi_env env, const char *function, const char *condition);
napi_value number(napi_env env, long value);
bool buffer_at(napi_env env, napi_value array, uint32_t index, void **data, size_t *length);
int start_thread(pthread_t *thread, void *(*run)(void *), void *job);
void keep_only(int descriptor);

napi_value call_now(napi_env env, napi_callback_info info);
napi_value call_in_thread(napi_env env, napi_callback_info info);
napi_value write_isolated(napi_env env, napi_callback_info info);
napi_value write_unless_stuck(napi_env env, napi_callback_info info);
napi_value touch_by_handle(napi_env env, napi_callback_info info);
napi_value write_vector(napi_env env, napi_callback_info info);
napi_value send_message(napi_env env, napi_callback_info info);
napi_value receive_message(napi_env env, napi_callback_info info);
napi_value watch_open(napi_env env, napi_callback_info info);
napi_value watch_set(napi_env env, napi_callback_info info);
napi_value watch_close(napi_env env, napi_callback_info info);
