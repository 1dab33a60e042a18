{
  "targets": [
    {
      "target_name": "linux",
      "sources": [
        "src/linux/native/addon.c",
        "src/linux/native/calls.c",
        "src/linux/native/messages.c",
        "src/linux/native/stuck-write.c",
        "src/linux/native/watch.c"
      ],
      "defines": ["_GNU_SOURCE", "NAPI_VERSION=8"],
      "cflags": ["-std=gnu11", "-Wall", "-Wextra", "-fvisibility=hidden"]
    }
  ]
}
