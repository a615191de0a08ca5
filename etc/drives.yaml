# Try it: nova-diskanti plan etc/drives.yaml

flavors:
  # A root on any drive, a journal on NVMe, and a spinning drive of its own.
  osd:
    vcpus: 4
    ram_mb: 16384
    disks: [40, {gb: 100, class: nvme}, {gb: 3000, class: hdd, dedicated: true}]

hosts:
  - &store
    name: store-a
    rack: r1
    vcpus: 32
    ram_mb: 262144
    drives:
      - {gb: 480, class: ssd}
      - {gb: 1920, class: nvme}
      - {gb: 4000, class: hdd}
      - {gb: 4000, class: hdd}
    drive_names: [/srv/drives/a, /srv/drives/b, /srv/drives/c, /srv/drives/d]
  - {<<: *store, name: store-b, rack: r1}
  - {<<: *store, name: store-c, rack: r2}
  - {<<: *store, name: store-d, rack: r3}

groups:
  ring: {policy: anti-affinity, across: rack, max_members: 1}

instances:
  - {name: osd-0, flavor: osd, host: store-a, disks: [0, 1, 2], group: ring}

requests:
  - {flavor: osd, count: 2, group: ring}
