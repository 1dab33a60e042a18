"""Runs a command as the root of a pod with `hostUsers: false`: in a user namespace, with id-mapped mounts.

    as-pod.py DIRECTORY... -- COMMAND...
"""
import ctypes, os, struct, subprocess, sys

OPEN_TREE, MOVE_MOUNT, MOUNT_SETATTR = 428, 429, 442
NEW_MOUNTS, NEW_USERS, PRIVATE_TREE = 0x20000, 0x10000000, 0x44000
AT_FDCWD, CLONE, EMPTY_PATH, FROM_EMPTY_PATH, IDMAP = -100, 1, 0x1000, 4, 0x100000
libc = ctypes.CDLL(None, use_errno=True)


def checked(what, result):
    if result < 0:
        sys.exit(f'{what}: {os.strerror(ctypes.get_errno())}')
    return result


holder = subprocess.Popen(['cat'], stdin=subprocess.PIPE, preexec_fn=lambda: libc.unshare(NEW_USERS))
for name in 'uid_map', 'gid_map':
    with open(f'/proc/{holder.pid}/{name}', 'w') as file:
        file.write('0 200000 65536')
users = os.open(f'/proc/{holder.pid}/ns/user', os.O_RDONLY)
holder.communicate()

checked('unshare', libc.unshare(NEW_MOUNTS))
checked('mount', libc.mount(None, b'/', None, PRIVATE_TREE, None))
split = sys.argv.index('--')
for directory in map(os.fsencode, sys.argv[1:split]):
    tree = checked('open_tree', libc.syscall(OPEN_TREE, AT_FDCWD, directory, CLONE))
    attributes = struct.pack('4Q', IDMAP, 0, 0, users)
    checked('mount_setattr', libc.syscall(MOUNT_SETATTR, tree, b'', EMPTY_PATH, attributes, ctypes.c_size_t(32)))
    checked('move_mount', libc.syscall(MOVE_MOUNT, tree, b'', AT_FDCWD, directory, FROM_EMPTY_PATH))

checked('setns', libc.setns(users, 0))
os.setgroups([])
os.setresgid(0, 0, 0)
os.setresuid(0, 0, 0)
os.execvp(sys.argv[split + 1], sys.argv[split + 1 :])
