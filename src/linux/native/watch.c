// Tells JavaScript, from the event loop, when a descriptor is ready.
#include "addon.h"

#include <uv.h>

typedef struct {
  uv_poll_t poll;
  napi_env env;
  napi_ref listener;
  napi_async_context context;
} Watch;

// An error on the descriptor counts as ready: the read or write that follows will meet it.
static void on_ready(uv_poll_t *poll, int status, int events) {
  (void)status, (void)events;
  Watch *watch = poll->data;
  napi_env env = watch->env;
  napi_handle_scope scope;
  napi_value listener, error;
  if (!OK(napi_open_handle_scope(env, &scope))) return;
  if (OK(napi_get_reference_value(env, watch->listener, &listener)) &&
      napi_make_callback(env, watch->context, listener, listener, 0, NULL, NULL) == napi_pending_exception &&
      OK(napi_get_and_clear_last_exception(env, &error))) {
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

static void on_closed(uv_handle_t *handle) {
  Watch *watch = handle->data;
  napi_delete_reference(watch->env, watch->listener);
  napi_async_destroy(watch->env, watch->context);
  free(watch);
}

napi_value watch_open(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  int32_t descriptor;
  uv_loop_t *loop;
  napi_value name, handle;
  REQUIRE(OK(napi_get_value_int32(env, argv[0], &descriptor)) && OK(napi_get_uv_event_loop(env, &loop)));
  REQUIRE(OK(napi_create_string_latin1(env, "descriptor watch", NAPI_AUTO_LENGTH, &name)));
  Watch *watch = calloc(1, sizeof(Watch));
  int error = watch ? uv_poll_init(loop, &watch->poll, descriptor) : -ENOMEM;
  if (error) {
    free(watch);
    return number(env, error);
  }
  watch->poll.data = watch;
  watch->env = env;
  REQUIRE(OK(napi_create_reference(env, argv[1], 1, &watch->listener)));
  REQUIRE(OK(napi_async_init(env, argv[1], name, &watch->context)));
  REQUIRE(OK(napi_create_external(env, watch, NULL, NULL, &handle)));
  return handle;
}

napi_value watch_set(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  Watch *watch;
  bool readable, writable;
  REQUIRE(OK(napi_get_value_external(env, argv[0], (void **)&watch)));
  REQUIRE(OK(napi_get_value_bool(env, argv[1], &readable)) && OK(napi_get_value_bool(env, argv[2], &writable)));
  int events = (readable ? UV_READABLE : 0) | (writable ? UV_WRITABLE : 0);
  return number(env, uv_poll_start(&watch->poll, events, on_ready));
}

napi_value watch_close(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  Watch *watch;
  REQUIRE(OK(napi_get_value_external(env, argv[0], (void **)&watch)));
  uv_close((uv_handle_t *)&watch->poll, on_closed);
  return NULL;
}
