#include "addon.h"

#include <malloc.h>
#include <stdio.h>
#include <sys/syscall.h>

napi_value bad_argument(napi_env env, const char *function, const char *condition) {
  char message[256];
  snprintf(message, sizeof message, "%s needs %s", function, condition);
  napi_throw_type_error(env, NULL, message);
  return NULL;
}

napi_value number(napi_env env, long value) {
  napi_value result = NULL;
  napi_create_int64(env, value, &result);
  return result;
}

bool buffer_at(napi_env env, napi_value array, uint32_t index, void **data, size_t *length) {
  napi_value element;
  return OK(napi_get_element(env, array, index, &element)) &&
         OK(napi_get_typedarray_info(env, element, NULL, length, data, NULL, NULL));
}

// Other C libraries have no such settings.
static napi_value keep_freed_memory(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int32_t bytes;
  REQUIRE(OK(napi_get_value_int32(env, argv[0], &bytes)));
#ifdef __GLIBC__
  mallopt(M_MMAP_THRESHOLD, bytes / 8);
  mallopt(M_TRIM_THRESHOLD, bytes);
#endif
  return NULL;
}

#define CALL(name) {#name, SYS_##name}

// The numbers differ between architectures.
static const struct {
  const char *name;
  long number;
} CALLS[] = {
    CALL(accept4), CALL(bind), CALL(close), CALL(connect), CALL(fcntl), CALL(flock),
    CALL(fsconfig), CALL(fsopen), CALL(fsync), CALL(getsockopt), CALL(ioctl), CALL(listen),
    CALL(mknodat), CALL(mount), CALL(mount_setattr), CALL(move_mount), CALL(open_tree), CALL(openat),
    CALL(prctl), CALL(pread64), CALL(pwrite64), CALL(read), CALL(readlinkat), CALL(setsockopt),
    CALL(shutdown), CALL(socket), CALL(socketpair), CALL(statfs), CALL(statx), CALL(umount2),
    CALL(write),
};

NAPI_MODULE_INIT() {
  napi_value numbers;
  REQUIRE(OK(napi_create_object(env, &numbers)));
  for (size_t i = 0; i < sizeof CALLS / sizeof *CALLS; i++) {
    REQUIRE(OK(napi_set_named_property(env, numbers, CALLS[i].name, number(env, CALLS[i].number))));
  }
  const napi_property_descriptor properties[] = {
      {.utf8name = "numbers", .value = numbers},
      {.utf8name = "call", .method = call_now},
      {.utf8name = "callInThread", .method = call_in_thread},
      {.utf8name = "keepFreedMemory", .method = keep_freed_memory},
      {.utf8name = "writeIsolated", .method = write_isolated},
      {.utf8name = "writeUnlessStuck", .method = write_unless_stuck},
      {.utf8name = "touchByHandle", .method = touch_by_handle},
      {.utf8name = "writev", .method = write_vector},
      {.utf8name = "send", .method = send_message},
      {.utf8name = "receive", .method = receive_message},
      {.utf8name = "watchOpen", .method = watch_open},
      {.utf8name = "watchSet", .method = watch_set},
      {.utf8name = "watchClose", .method = watch_close},
  };
  REQUIRE(OK(napi_define_properties(env, exports, sizeof properties / sizeof *properties, properties)));
  return exports;
}
