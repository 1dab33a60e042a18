"""The application on a volume. It judges nothing: journal.ts and shared-model.ts read what it notes.

usage: writer.py NAME PATH JOURNAL SEED FIRST_SEQUENCE LANE...
PATH is a directory or a block device. It runs until its input is closed.
"""
import ctypes, errno, fcntl, itertools, json, mmap, os, random, sys, threading, time

BLOCK, LABEL = 4096, 128
# Crosses several RADOS objects, and is small enough for blocks to be overwritten often.
REGIONS, REGION_BLOCKS, OBJECT_BLOCKS = 4, 96, 1024
RING = 100
MAPPED_BLOCKS, MS_SYNC = 256, 4
# Many records share a page, so that a stale page which is written back destroys some.
RECORD, COUNTERS = 128, 3

libc = ctypes.CDLL(None, use_errno=True)

name, path, journal_path, seed, first_sequence, *lanes = sys.argv[1:]
is_directory = os.path.isdir(path)
journal = os.open(journal_path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
sequences = itertools.count(int(first_sequence))
stopping = threading.Event()


def note(**entry):
    os.write(journal, json.dumps(entry).encode() + b'\n')


def block(file, index, sequence):
    return f'{sequence} {name} {file} {index}'.ljust(LABEL).encode() * (BLOCK // LABEL)


def sequence_in(data, file, index):
    if not any(data):
        return 0
    word = data.split(b' ', 1)[0]
    return int(word) if word.isdigit() and data == block(file, index, int(word)) else -1


def note_blocks(data, file, start, count):
    found = [sequence_in(data[n * BLOCK:(n + 1) * BLOCK], file, start + n) for n in range(count)]
    note(event='saw', file=file, start=start, found=found)


def look(fd, file, start, count):
    """Notes what is about to be overwritten, so that no later write hides the loss of an earlier one."""
    with mmap.mmap(-1, count * BLOCK) as data:
        if fd is not None:
            os.preadv(fd, [data], start * BLOCK)
        note_blocks(data, file, start, count)


def whole(done, length):
    if done != length:
        raise OSError(errno.EIO, 'short transfer')


def put(fd, file, start, count):
    sequence = next(sequences)
    note(event='try', sequence=sequence, file=file, start=start, count=count)
    with mmap.mmap(-1, count * BLOCK) as data:
        data.write(b''.join(block(file, start + n, sequence) for n in range(count)))
        whole(os.pwrite(fd, data, start * BLOCK), len(data))
    return sequence


def opened(file, flags):
    return open(os.open(file, flags), 'rb', buffering=0)


def direct(chance):
    """As a database's data file: overwrites in place, with O_DIRECT. Some cross from one object to the next."""
    with opened('direct' if is_directory else path, os.O_RDWR | os.O_CREAT | os.O_DIRECT | os.O_DSYNC) as file:
        while True:
            start = (1 + chance.randrange(REGIONS)) * OBJECT_BLOCKS - REGION_BLOCKS // 2 + chance.randrange(REGION_BLOCKS)
            count = chance.choice([1, 1, 2, 4, 32])
            look(file.fileno(), 'direct', start, count)
            yield put(file.fileno(), 'direct', start, count)


def append(chance):
    """As its log: buffered appends and fsync, under a lock that is never given up."""
    with opened('log', os.O_RDWR | os.O_CREAT) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        for start in itertools.count(os.fstat(file.fileno()).st_size // BLOCK):
            look(None, 'log', start, 1)
            sequence = put(file.fileno(), 'log', start, 1)
            os.fsync(file.fileno())
            yield sequence


def replace(chance):
    """As an editor: a new file, renamed over the old one."""
    directory = os.open('.', os.O_RDONLY)
    try:
        while True:
            target = f'file{chance.randrange(RING)}'
            try:
                with opened(target, os.O_RDONLY | os.O_DIRECT) as old:
                    look(old.fileno(), target, 0, 2)
            except FileNotFoundError:
                look(None, target, 0, 2)
            with opened('new', os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as file:
                sequence = put(file.fileno(), target, 0, 2)
                os.fsync(file.fileno())
            os.rename('new', target)
            os.fsync(directory)
            yield sequence
    finally:
        os.close(directory)


def mapped(chance):
    """As LMDB: stores into a shared mapping, and msync.

    The kernel copies to and from the mapping, by way of a file in memory. A page that cannot be had then gives this lane
    EFAULT, where the process would get SIGBUS, and the other lanes run while it waits for one.
    """
    with opened('mapped', os.O_RDWR | os.O_CREAT) as file, open(os.memfd_create('copy')) as copy:
        os.ftruncate(file.fileno(), MAPPED_BLOCKS * BLOCK)
        os.fsync(file.fileno())
        with mmap.mmap(file.fileno(), MAPPED_BLOCKS * BLOCK) as mapping:
            address = ctypes.addressof(ctypes.c_char.from_buffer(mapping))
            while True:
                count = chance.choice([1, 1, 2, 8])
                start = chance.randrange(MAPPED_BLOCKS - count + 1)
                length = count * BLOCK
                with memoryview(mapping)[start * BLOCK:start * BLOCK + length] as pages:
                    whole(os.pwrite(copy.fileno(), pages, 0), length)
                    note_blocks(os.pread(copy.fileno(), length, 0), 'mapped', start, count)
                    # The mapping may still show a page that the volume has lost.
                    with opened('mapped', os.O_RDONLY | os.O_DIRECT) as stored:
                        look(stored.fileno(), 'mapped', start, count)
                    sequence = put(copy.fileno(), 'mapped', start, count)
                    whole(os.preadv(copy.fileno(), [pages], start * BLOCK), length)
                if libc.msync(ctypes.c_void_p(address + start * BLOCK), ctypes.c_size_t(length), MS_SYNC) < 0:
                    raise OSError(ctypes.get_errno(), 'msync')
                yield sequence


def claim(fd, file, index, value):
    sequence = next(sequences)
    note(event='claim', sequence=sequence, file=file, index=index, value=value)
    record = f'{value} {index} {sequence} {name}'.ljust(RECORD - 1).encode() + b'\n'
    whole(os.pwrite(fd, record, index * RECORD), RECORD)
    return sequence


def shared_append(chance):
    """Appends under flock, as a writer on another node does. It syncs after unlocking, so only the lock orders them."""
    with opened('shared-log', os.O_RDWR | os.O_CREAT) as file:
        while True:
            fcntl.flock(file, fcntl.LOCK_EX)
            index, rest = divmod(os.lseek(file.fileno(), 0, os.SEEK_END), RECORD)
            if rest:
                note(event='garbled', file='shared-log', index=index)
            sequence = claim(file.fileno(), 'shared-log', index, 0)
            fcntl.flock(file, fcntl.LOCK_UN)
            os.fsync(file.fileno())
            yield sequence


def shared_update(chance):
    """Reads a counter and writes its next value, under an fcntl lock on that counter alone."""
    with opened('counters', os.O_RDWR | os.O_CREAT) as file:
        while True:
            index = chance.randrange(COUNTERS)
            fcntl.lockf(file, fcntl.LOCK_EX, RECORD, index * RECORD)
            old = os.pread(file.fileno(), RECORD, index * RECORD)
            value = old.split(b' ', 1)[0] if any(old) else b'0'
            if not value.isdigit():
                note(event='garbled', file='counters', index=index)
                value = b'0'
            sequence = claim(file.fileno(), 'counters', index, int(value) + 1)
            fcntl.lockf(file, fcntl.LOCK_UN, RECORD, index * RECORD)
            os.fsync(file.fileno())
            yield sequence


def run(lane, longest_rest):
    """After an error a lane opens its files again, as an application would."""
    chance = random.Random(f'{seed} {name} {lane.__name__} {first_sequence}')
    since = time.monotonic()
    while not stopping.is_set():
        try:
            for sequence in lane(chance):
                note(event='ack', lane=lane.__name__, sequence=sequence, ms=round((time.monotonic() - since) * 1000))
                if stopping.wait(chance.uniform(0, longest_rest)):
                    return
                since = time.monotonic()
        except OSError as error:
            note(event='fail', lane=lane.__name__, code=errno.errorcode[error.errno])
            stopping.wait(0.2)


LONGEST_RESTS = {direct: 0.1, append: 0.35, replace: 0.5, mapped: 0.5, shared_append: 0.35, shared_update: 0.35}
if is_directory:
    os.chdir(path)
for lane, longest_rest in LONGEST_RESTS.items():
    if lane.__name__ in lanes:
        threading.Thread(target=run, args=(lane, longest_rest)).start()
sys.stdin.read()
stopping.set()
