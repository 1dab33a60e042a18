{{- /* What the schema cannot say, or cannot say clearly. */}}
{{- $ceph := .Values.ceph }}
{{- $drivers := include "cephlet.drivers" . | fromYaml }}
{{- if not $ceph.monitors }}
{{- fail "set ceph.monitors, as in --set 'ceph.monitors={10.0.0.1:3300,10.0.0.2:3300}'" }}
{{- end }}
{{- if ne (empty $ceph.userID) (empty $ceph.userKey) }}
{{- fail "set both ceph.userID and ceph.userKey, or neither" }}
{{- end }}
{{- if and $ceph.userKey $ceph.existingSecret }}
{{- fail "set ceph.userKey or ceph.existingSecret, not both" }}
{{- end }}
{{- if not $drivers }}
{{- fail "set rbd.enabled or cephfs.enabled" }}
{{- end }}
{{- range $field := list "driverName" "healthPort" }}
{{- if and (eq (len $drivers) 2) (eq (toString (get $drivers.rbd $field)) (toString (get $drivers.cephfs $field))) }}
{{- fail (printf "rbd.%s and cephfs.%s must differ" $field $field) }}
{{- end }}
{{- end }}
{{- range $type, $driver := $drivers }}
{{- $classes := or $driver.storageClass.create (and $driver.snapshotClass.create (include "cephlet.snapshots" $)) }}
{{- if and $classes (not $driver.secret) }}
{{- fail (printf "the %s classes need a key: set ceph.userID and ceph.userKey, or ceph.existingSecret" $type) }}
{{- end }}
{{- end }}
{{- $known := list $ceph.clusterID }}
{{- range $ceph.extraClusters }}
{{- if has .clusterID $known }}
{{- fail (printf "ceph.extraClusters repeats the clusterID %s" .clusterID) }}
{{- end }}
{{- $known = append $known .clusterID }}
{{- end }}
{{- range $part := list "podMonitor" "rules" "dashboard" }}
{{- if and (get $.Values.metrics $part).create (not $.Values.metrics.enabled) }}
{{- fail (printf "metrics.%s.create needs metrics.enabled" $part) }}
{{- end }}
{{- end }}
{{- if .Values.metrics.enabled }}
{{- $owners := dict }}
{{- range $offset := ternary (list 0 10) (list 0) .Values.controller.hostNetwork }}
{{- range $type, $driver := $drivers }}
{{- range $field := list "healthPort" "metricsPort" }}
{{- $port := add (get $driver $field) $offset | toString }}
{{- $owner := printf "%s.%s%s" $type $field (empty $offset | ternary "" " plus 10 (controller.hostNetwork)") }}
{{- if hasKey $owners $port }}
{{- fail (printf "%s and %s are both %s" (get $owners $port) $owner $port) }}
{{- end }}
{{- $_ := set $owners $port $owner }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
