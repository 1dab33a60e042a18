// The calls whose arguments hold pointers, which JavaScript cannot build.
#include "addon.h"

#include <limits.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/uio.h>

// The kernel's SCM_MAX_FD.
enum { MOST_DESCRIPTORS = 253 };

typedef union {
  struct cmsghdr header;
  char space[CMSG_SPACE(MOST_DESCRIPTORS * sizeof(int))];
} Rights;

napi_value write_vector(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  int32_t descriptor;
  uint32_t count;
  struct iovec pieces[IOV_MAX];
  REQUIRE(OK(napi_get_value_int32(env, argv[0], &descriptor)));
  REQUIRE(OK(napi_get_array_length(env, argv[1], &count)) && count <= IOV_MAX);
  for (uint32_t i = 0; i < count; i++) REQUIRE(buffer_at(env, argv[1], i, &pieces[i].iov_base, &pieces[i].iov_len));
  return number(env, RESULT_OF(writev(descriptor, pieces, count)));
}

static bool socket_and_bytes(napi_env env, const napi_value *argv, int32_t *socket, struct iovec *bytes) {
  return OK(napi_get_value_int32(env, argv[0], socket)) &&
         OK(napi_get_typedarray_info(env, argv[1], NULL, &bytes->iov_len, &bytes->iov_base, NULL, NULL));
}

napi_value send_message(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  int32_t socket;
  uint32_t count;
  struct iovec bytes;
  Rights rights = {0};
  struct msghdr message = {.msg_iov = &bytes, .msg_iovlen = 1};
  REQUIRE(socket_and_bytes(env, argv, &socket, &bytes));
  REQUIRE(OK(napi_get_array_length(env, argv[2], &count)) && count <= MOST_DESCRIPTORS);
  for (uint32_t i = 0; i < count; i++) {
    napi_value element;
    int32_t descriptor;
    REQUIRE(OK(napi_get_element(env, argv[2], i, &element)) && OK(napi_get_value_int32(env, element, &descriptor)));
    memcpy(CMSG_DATA(&rights.header) + i * sizeof(int), &descriptor, sizeof(int));
  }
  if (count > 0) {
    rights.header.cmsg_len = CMSG_LEN(count * sizeof(int));
    rights.header.cmsg_level = SOL_SOCKET;
    rights.header.cmsg_type = SCM_RIGHTS;
    message.msg_control = &rights;
    message.msg_controllen = CMSG_SPACE(count * sizeof(int));
  }
  return number(env, RESULT_OF(sendmsg(socket, &message, MSG_DONTWAIT | MSG_NOSIGNAL)));
}

napi_value receive_message(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  int32_t socket;
  uint32_t count;
  struct iovec bytes;
  Rights rights;
  struct msghdr message = {.msg_iov = &bytes, .msg_iovlen = 1, .msg_control = &rights, .msg_controllen = sizeof rights};
  REQUIRE(socket_and_bytes(env, argv, &socket, &bytes));
  REQUIRE(OK(napi_get_array_length(env, argv[2], &count)));
  long result = RESULT_OF(recvmsg(socket, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC));
  if (result < 0) return number(env, result);
  for (struct cmsghdr *part = CMSG_FIRSTHDR(&message); part; part = CMSG_NXTHDR(&message, part)) {
    if (part->cmsg_level != SOL_SOCKET || part->cmsg_type != SCM_RIGHTS) continue;
    for (size_t at = 0; CMSG_LEN(at) < part->cmsg_len; at += sizeof(int)) {
      int descriptor;
      memcpy(&descriptor, CMSG_DATA(part) + at, sizeof(int));
      REQUIRE(OK(napi_set_element(env, argv[2], count++, number(env, descriptor))));
    }
  }
  // There is room for as many as can be sent, so any that were cut off met this process's limit.
  return number(env, message.msg_flags & MSG_CTRUNC ? -EMFILE : result);
}
