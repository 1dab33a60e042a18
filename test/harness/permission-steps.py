"""Takes the same random steps, as the same random users, in two directories, and fails at the first difference.

    permission-steps.py SEED STEPS REFERENCE SUBJECT

It runs as root, which may be a pod's, and prints how often each kind of step ended in each way.
"""
import collections, ctypes, errno, json, os, random, stat, struct, sys

libc = ctypes.CDLL(None, use_errno=True)
CHOWN, DAC_OVERRIDE, FOWNER, FSETID = 1, 2, 8, 16
ACCESS, DEFAULT, CAPABILITY = 'system.posix_acl_access', 'system.posix_acl_default', 'security.capability'
NET_RAW = struct.pack('<5I', 0x02000000, 1 << 13, 0, 0, 0)
UIDS, GIDS = [0, 1001, 1002], [0, 2001, 2002]

seed, steps, *roots = sys.argv[1:]
rng = random.Random(int(seed))
header, permitted = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
assert libc.capget(header, permitted) == 0


def become(uid, gid, groups, capabilities):
    """With None for the capabilities, it has them all."""
    assert libc.capset(header, permitted) == 0
    os.setgroups(groups)
    libc.setfsgid(gid)
    libc.setfsuid(uid)
    sets = (ctypes.c_uint32 * 6)(*permitted)
    if capabilities is not None:
        sets[0], sets[3] = capabilities, 0
    assert libc.capset(header, sets) == 0


ROOT = (0, 0, [], None)


def some_user():
    if rng.random() < 0.15:
        return ROOT
    capabilities = sum(bit for bit in (CHOWN, DAC_OVERRIDE, FOWNER, FSETID) if rng.random() < 0.25)
    return rng.choice(UIDS), rng.choice(GIDS), [gid for gid in GIDS if rng.random() < 0.25], capabilities


def some_mode():
    return rng.randrange(0o10000) | rng.choice([0, 0o666, 0o2666, 0o6666])


def some_acl():
    def named(tag, ids):
        return [(tag, id) for id in ids if rng.random() < 0.3]

    users, groups = named(2, UIDS), named(8, GIDS)
    mask = [(16, -1)] if users or groups or rng.random() < 0.3 else []
    entries = [(1, -1), *users, (4, -1), *groups, *mask, (32, -1)]
    return struct.pack('<I', 2) + b''.join(struct.pack('<HHi', tag, rng.choice([7, *range(8)]), id) for tag, id in entries)


def opened(path, flags, use=lambda fd: None, mode=0):
    fd = os.open(path, flags, mode)
    try:
        use(fd)
    finally:
        os.close(fd)


def allocate(fd, how):
    if libc.fallocate(fd, how, ctypes.c_int64(0), ctypes.c_int64(8192)):
        raise OSError(ctypes.get_errno(), 'fallocate')


# Each kind of step, with what chooses its arguments and what takes it.
MAKING = {
    'create': lambda path, mode: opened(path, os.O_CREAT | os.O_EXCL | os.O_RDWR, mode=mode),
    'mkdir': os.mkdir,
    'mknod': lambda path, mode: os.mknod(path, stat.S_IFREG | mode),
    'mkfifo': lambda path, mode: os.mknod(path, stat.S_IFIFO | mode),
}
ON_ANYTHING = {
    'chmod': (lambda: [some_mode()], os.chmod),
    'chown': (lambda: [rng.choice([-1, *UIDS]), rng.choice([-1, *GIDS])], os.chown),
    'chown to nobody new': (lambda: [-1, -1], os.chown),
    'set access ACL': (lambda: [ACCESS, some_acl()], os.setxattr),
    'set default ACL': (lambda: [DEFAULT, some_acl()], os.setxattr),
    'remove ACL': (lambda: [rng.choice([ACCESS, ACCESS, DEFAULT])], os.removexattr),
}
ON_FILES = {
    'read': (lambda: [os.O_RDONLY], opened),
    'write': (
        lambda: [rng.choice([os.O_RDWR, os.O_WRONLY, os.O_WRONLY | os.O_APPEND])],
        lambda path, flags: opened(path, flags, lambda fd: os.write(fd, b'x')),
    ),
    'truncate': (lambda: [rng.randrange(3)], os.truncate),
    'ftruncate': (lambda: [rng.randrange(3)], lambda path, size: opened(path, os.O_RDWR, lambda fd: os.ftruncate(fd, size))),
    'O_TRUNC': (lambda: [os.O_WRONLY | os.O_TRUNC | rng.choice([0, os.O_CREAT])], opened),
    'fallocate': (lambda: [rng.choice([0, 3])], lambda path, how: opened(path, os.O_RDWR, lambda fd: allocate(fd, how))),
}


def describe(path):
    if not os.path.lexists(path):
        return None
    found = os.stat(path)
    xattrs = {name: os.getxattr(path, name).hex() for name in os.listxattr(path) if name != 'security.selinux'}
    return {'mode': oct(found.st_mode), 'uid': found.st_uid, 'gid': found.st_gid, **xattrs}


counts = collections.Counter()


def take(kind, user, name, action, *args):
    """Says whether the step succeeded."""
    before, results = describe(f'{roots[0]}/{name}'), []
    for root in roots:
        become(*user)
        try:
            action(f'{root}/{name}', *args)
            outcome = 'ok'
        except OSError as error:
            outcome = errno.errorcode[error.errno]
        become(*ROOT)
        results.append((outcome, describe(f'{root}/{name}')))
    (outcome, after), got = results
    if kind.startswith('chown') and outcome == 'EPERM' and CAPABILITY in after and CAPABILITY not in got[1]:
        # FUSE removes the capabilities before it asks the server, which then refuses. docs/permissions.md lists that.
        assert int(before['mode'], 8) & 0o6000
        os.removexattr(f'{roots[0]}/{name}', CAPABILITY)
        del after[CAPABILITY]
    if kind == 'remove ACL' and got[1]['mode'] == before['mode'] != after['mode']:
        # Removing an ACL can clear set-gid on tmpfs. On ext4, XFS and Ceph's kernel client it changes no mode.
        os.chmod(f'{roots[0]}/{name}', int(before['mode'], 8) & 0o7777)
        after = describe(f'{roots[0]}/{name}')
    if (outcome, after) != got:
        sys.exit(f'seed {seed}: {kind}{args} by {user} on {name}\nbefore {before}\nwanted {outcome} {after}\ngot    {got[0]} {got[1]}')
    cleared = before and int(before['mode'], 8) & ~int(after['mode'], 8) & 0o6000
    counts[f'{kind}: {"cleared" if cleared else outcome}'] += 1
    return outcome == 'ok'


take('mkdir', ROOT, 'top', os.mkdir)
take('chmod', ROOT, 'top', os.chmod, 0o777)
made = [('top', 'mkdir')]
for step in range(int(steps)):
    if rng.random() < 0.2:
        parent = rng.choice([name for name, kind in made if kind == 'mkdir' and name.count('/') < 2][-3:])
        kind, name = rng.choice([*MAKING, 'create']), f'{parent}/{step}'
        os.umask(rng.choice([0, 0o022, 0o077, rng.randrange(0o1000)]))
        if take(kind, some_user(), name, MAKING[kind], some_mode()):
            made.append((name, kind))
        continue
    name, made_by = rng.choice(made[1:][-8:] or made)
    is_file = made_by in ('create', 'mknod')
    if rng.random() < 0.5:
        take('chmod', ROOT, name, os.chmod, some_mode() | (0o111 if made_by == 'mkdir' else 0))
    if is_file and rng.random() < 0.3:
        take('setcap', ROOT, name, os.setxattr, CAPABILITY, NET_RAW)
    kind, (choose, action) = rng.choice([*ON_ANYTHING.items(), *(ON_FILES.items() if is_file else [])])
    take(kind, some_user(), name, action, *choose())
print(json.dumps(counts))
