// Preloaded into user-mode Linux 6.1, whose register buffer ends after AVX-512. On a processor with AMX the host's
// kernel refuses that as too short, and the guest panics at its first process. This pads it with unused state.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <elf.h>
#include <linux/ptrace.h>
#include <string.h>
#include <sys/uio.h>

static long (*next_ptrace)(int, int, void *, void *);
// The host reads only as much as it has state for. Not on the stack, since a guest kernel's is tiny.
static char padded[32768];

__attribute__((constructor)) static void find_ptrace(void) { next_ptrace = dlsym(RTLD_NEXT, "ptrace"); }

long ptrace(int request, int pid, void *address, void *data) {
  if (request != PTRACE_SETREGSET || (long)address != NT_X86_XSTATE) return next_ptrace(request, pid, address, data);
  const struct iovec *given = data;
  memcpy(padded, given->iov_base, given->iov_len);
  struct iovec whole = {padded, sizeof padded};
  return next_ptrace(request, pid, address, &whole);
}
