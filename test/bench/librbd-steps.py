"""The journal and image steps of CreateVolume, CreateSnapshot and DeleteVolume, through Ceph's own libraries.

Usage: librbd-steps.py NAMESPACE COUNT. Prints each step's times in milliseconds, as JSON.
"""
import json
import sys
import time
import uuid

import rados
import rbd

cluster = rados.Rados(conffile='', conf={'rbd_default_clone_format': '2'})
cluster.connect()
pool = cluster.open_ioctx('rbd')
pool.set_namespace(sys.argv[1])
images = rbd.RBD()


def get_keys(name, *keys):
    with rados.ReadOpCtx() as op:
        found, _ = pool.get_omap_vals_by_keys(op, keys)
        try:
            pool.operate_read_op(op, name)
        except rados.ObjectNotFound:
            return {}
        return dict(found)


def set_keys(name, values):
    with rados.WriteOpCtx() as op:
        pool.set_omap(op, tuple(values), tuple(value.encode() for value in values.values()))
        pool.operate_write_op(op, name)


def reserve(kind, request):
    get_keys(f'csi.{kind}s.peer', request)
    item = str(uuid.uuid4())
    set_keys(f'csi.{kind}s.peer', {request: item})
    set_keys(item, {'csi.volname': request, 'csi.imagename': item})
    return item


def create_volume(request):
    name = reserve('volume', request)
    images.create(pool, name, 64 << 20)
    with rbd.Image(pool, name, read_only=True) as image:
        set_keys(name, {'csi.imageid': image.id()})
    return name


def create_snapshot(source):
    get_keys(source, 'csi.imagename')
    name = reserve('snap', source)
    with rbd.Image(pool, source) as image:
        image.create_snap(name)
        features = rbd.RBD_FEATURE_LAYERING | rbd.RBD_FEATURE_DEEP_FLATTEN
        images.clone(pool, source, name, pool, name, features=features)
        image.remove_snap(name)
    with rbd.Image(pool, name) as image:
        image.create_snap(name)
        set_keys(name, {'csi.imageid': image.id()})


def delete_volume(name):
    request = get_keys(name, 'csi.volname')['csi.volname'].decode()
    images.remove(pool, name)
    try:
        images.remove(pool, f'{name}-temp')
    except rbd.ImageNotFound:
        pass
    with rados.WriteOpCtx() as op:
        pool.remove_omap_keys(op, (request,))
        pool.operate_write_op(op, 'csi.volumes.peer')
    pool.remove_object(name)


times = {'CreateVolume': [], 'CreateSnapshot': [], 'DeleteVolume': []}


def timed(call, step, argument):
    started = time.perf_counter()
    result = step(argument)
    times[call].append((time.perf_counter() - started) * 1000)
    return result


for _ in range(int(sys.argv[2])):
    timed('DeleteVolume', delete_volume, timed('CreateVolume', create_volume, str(uuid.uuid4())))
    timed('CreateSnapshot', create_snapshot, create_volume(str(uuid.uuid4())))
print(json.dumps(times))
