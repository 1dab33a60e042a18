{{ include "cephlet.account" (list . "node") }}
rules:
  # Labels for topology, and the out-of-service taint.
  - { apiGroups: [''], resources: [nodes], verbs: [get] }
  # A volume's claim, for Events, and the name of its Secret, to attach it again.
  - { apiGroups: [''], resources: [persistentvolumes], verbs: [get, list] }
  - { apiGroups: [''], resources: [events], verbs: [create] }
