"""The application on a volume. It judges nothing: journal.ts reads what it notes.

usage: writer.py NAME PATH JOURNAL SEED FIRST_SEQUENCE
PATH is a directory or a block device. It runs until its input is closed.
"""
import errno, fcntl, itertools, json, mmap, os, random, sys, threading, time

BLOCK, LABEL = 4096, 128
# Crosses several RADOS objects, and is small enough for blocks to be overwritten often.
REGIONS, REGION_BLOCKS, OBJECT_BLOCKS = 4, 96, 1024
RING = 100

name, path, journal_path, seed, first_sequence = sys.argv[1:]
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


def look(fd, file, start, count):
    """Notes what is about to be overwritten, so that no later write hides the loss of an earlier one."""
    with mmap.mmap(-1, count * BLOCK) as data:
        if fd is not None:
            os.preadv(fd, [data], start * BLOCK)
        found = [sequence_in(data[n * BLOCK:(n + 1) * BLOCK], file, start + n) for n in range(count)]
    note(event='saw', file=file, start=start, found=found)


def put(fd, file, start, count):
    sequence = next(sequences)
    note(event='try', sequence=sequence, file=file, start=start, count=count)
    with mmap.mmap(-1, count * BLOCK) as data:
        data.write(b''.join(block(file, start + n, sequence) for n in range(count)))
        if os.pwrite(fd, data, start * BLOCK) != len(data):
            raise OSError(errno.EIO, 'short write')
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


lanes = {direct: 0.1}
if is_directory:
    os.chdir(path)
    lanes.update({append: 0.35, replace: 0.5})
for lane in lanes.items():
    threading.Thread(target=run, args=lane).start()
sys.stdin.read()
stopping.set()
