"""A process that uses a mount as an application would. It runs the Python that it is sent, a JSON string to a line."""
import ast, ctypes, errno, fcntl, hashlib, json, mmap, os, random, signal, stat, struct, sys, time
from os import O_APPEND, O_CREAT, O_DIRECT, O_EXCL, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY

libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), 'libc')


def fallocate(fd, mode, offset, length):
    checked(libc.fallocate(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def renameat2(old, new, flags):
    checked(libc.renameat2(-100, old.encode(), -100, new.encode(), flags))


def put(path, data):
    with open(path, 'wb') as file:
        file.write(data)


def get(path):
    with open(path, 'rb') as file:
        return file.read()


def digest(data):
    return hashlib.md5(data).hexdigest()


def interrupted(*_):
    raise OSError(errno.EINTR, 'a signal')


signal.signal(signal.SIGUSR1, interrupted)

for line in sys.stdin:
    try:
        program = ast.parse(json.loads(line))
        last = program.body.pop() if isinstance(program.body[-1], ast.Expr) else None
        exec(compile(program, 'test', 'exec'))
        answer = {'value': eval(compile(ast.Expression(last.value), 'test', 'eval')) if last else None}
    except OSError as error:
        answer = {'code': errno.errorcode[error.errno], 'message': str(error)}
    except Exception as error:
        answer = {'message': repr(error)}
    print(json.dumps(answer, default=lambda value: value.decode('latin1')), flush=True)
