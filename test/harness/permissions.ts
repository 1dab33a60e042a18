/** What the tests of permissions share: ACLs as bytes, other users, and a ceph-fuse that knows ACLs. */
import { release } from 'node:os';
import { join } from 'node:path';
import type { Program, Scratch } from './cephfs.js';
import { projectRoot } from './process.js';

const [major, minor] = release().split('.').map(Number);
/** The `skip` option of a test that makes an id-mapped FUSE mount. */
export const lacksIdMapping = major * 100 + minor < 612 && 'id-mapped FUSE mounts need Linux 6.12';

export const script = (name: string) => join(projectRoot, 'test/harness', name);

/** The start of a command that runs as the root of a pod with `hostUsers: false` and these volumes. */
export const asPod = (...directories: string[]) => ['/usr/bin/python3', script('as-pod.py'), ...directories, '--'];

/** Gives a program `acl('u::rw,u:7:r,g::,m::r,o::')`, `may(path, flags, uid, gid)` and `look(path)`. */
export async function withAclHelpers(program: Program) {
  await program.run(`
    ACCESS, DEFAULT = 'system.posix_acl_access', 'system.posix_acl_default'
    def acl(text):
        value = struct.pack('<I', 2)
        for kind, id, rights in (entry.split(':') for entry in text.split(',')):
            tag = {'u': 1, 'g': 4, 'm': 16, 'o': 32}[kind] * (2 if id else 1)
            value += struct.pack('<HHi', tag, sum(4 >> 'rwx'.index(right) for right in rights), int(id or -1))
        return value
    def attempt(action, uid, gid):
        if not (child := os.fork()):
            try:
                os.setgroups([]); os.setgid(gid); os.setuid(uid)
                action()
                os._exit(0)
            except OSError as error:
                os._exit(error.errno)
        return errno.errorcode.get(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), 'ok')
    def may(path, flags, uid, gid):
        return attempt(lambda: os.open(path, flags), uid, gid)
    def look(path):
        return [oct(os.stat(path).st_mode), {name: os.getxattr(path, name).hex() for name in os.listxattr(path)}]`);
  return program;
}

/** Ceph's own client, set to enforce and inherit ACLs. */
export async function cephFuseWithAcls(scratch: Scratch) {
  process.env.CEPH_ARGS = '--client_acl_type=posix_acl --fuse_default_permissions=false --client_permissions=true';
  try {
    return await scratch.cephFuse();
  } finally {
    delete process.env.CEPH_ARGS;
  }
}
