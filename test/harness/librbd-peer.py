"""Keeps an image open in librbd, and evaluates one Python expression for each line of its input."""
import json
import sys

import rados
import rbd

pool, namespace, name = sys.argv[1:]
with rados.Rados(conffile='', conf={'rbd_cache': 'false'}) as cluster, cluster.open_ioctx(pool) as ioctx:
    ioctx.set_namespace(namespace)
    with rbd.Image(ioctx, name) as image:
        for line in sys.stdin:
            try:
                reply = {'value': eval(line, {'image': image, 'rbd': rbd, 'cluster': cluster})}
            except rbd.Error as error:
                reply = {'error': f'{type(error).__name__}: {error}'}
            print(json.dumps(reply), flush=True)
