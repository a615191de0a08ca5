"""An embedded cloud whose hosts run the real driver, on fake libvirt and real files."""

import contextlib
import contextvars
import errno
import functools
import os
import threading
import uuid
from pathlib import Path
from unittest import mock

import nova.conf
from nova import context as nova_context
from nova.privsep import qemu
from nova.tests import fixtures as nova_fixtures
from nova.tests.fixtures import libvirt as fakelibvirt
from nova.virt import driver as virt_driver
from nova.virt.libvirt import guest as libvirt_guest
from oslo_service import loopingcall

from nova_diskanti.compute import devices, drive_io, inventory
from nova_diskanti.demo.cloud import wait_for

from . import base, compute_tools
from .activity import Activity
from .claims import held

CONF = nova.conf.CONF
# Nova's options are global, so those that differ follow the host being called.
_CURRENT = contextvars.ContextVar("host", default=None)


def current():
    """The host whose driver is being called, if any."""
    return _CURRENT.get()


class Host:
    """A compute host. A drive counts as mounted while it has a file ``mounted``."""

    def __init__(self, cloud, name, driver):
        self.cloud, self.name, self.driver_name = cloud, name, driver
        self.root = cloud.root / name
        self.instances = self.root / "instances"
        self.instances.mkdir(parents=True)
        self.uuid = str(uuid.uuid4())
        self.mounts = [self.root / "mnt" / str(index) for index in range(4)]
        for mount in self.mounts:
            mount.mkdir(parents=True)
            (mount / "mounted").touch()
        self.connection = fakelibvirt.Connection(
            "qemu:///system",
            host_info=fakelibvirt.HostInfo(cpu_cores=8, cpu_threads=1),
            hostname=name,
        )

    def start(self):
        load = virt_driver.load_compute_driver

        def load_here(virtapi, _name=None):
            names = self.cloud.classes.get(self.name, ())
            classes = dict(zip(map(str, self.mounts), names, strict=False))
            options = {"drives": [f"{self.root}/mnt/*"], "drive_classes": classes}
            self.cloud.configure({"diskanti": options})
            driver = self._here(load)(virtapi, self.driver_name)
            driver._host.get_connection = lambda: self.connection
            driver._host._node_uuid = self.uuid
            driver.get_host_ip_addr = lambda: self.name
            driver.check_instance_shared_storage_remote = lambda context, data: Path(
                data["filename"]
            ).is_relative_to(self.root)
            for name in dir(virt_driver.ComputeDriver):
                if name[0] != "_" and callable(vars(virt_driver.ComputeDriver)[name]):
                    setattr(driver, name, self._here(getattr(driver, name)))
            return driver

        with mock.patch.object(virt_driver, "load_compute_driver", load_here):
            self.service = self.cloud.runtime.start_service("compute", host=self.name)
        self.driver = self.service.manager.driver
        if server := getattr(self.driver, "_layout_server", None):
            server.dispatcher.dispatch = self._here(server.dispatcher.dispatch)

    def _here(self, function):
        @functools.wraps(function)
        def call(*args, **kwargs):
            token = _CURRENT.set(self)
            try:
                return function(*args, **kwargs)
            finally:
                _CURRENT.reset(token)

        return call

    def restart(self, driver=None):
        self.service.stop()
        self.driver_name = driver or self.driver_name
        self.start()

    def tick(self):
        """Run the periodic task that reports resources."""
        context = nova_context.get_admin_context()
        self.service.manager.update_available_resource(context)

    def sweep(self):
        """Run the driver's part of that task, which is much the quicker."""
        self.driver.get_available_resource(self.name)

    @contextlib.contextmanager
    def unmounted(self, *mounts):
        for mount in mounts:
            mount.rename(self.root / f"away-{mount.name}")
            mount.mkdir()
        try:
            yield
        finally:
            written = [path for mount in mounts for path in mount.iterdir()]
            assert not written, "written under an empty mount point"
            for mount in mounts:
                (self.root / f"away-{mount.name}").replace(mount)
            self.tick()

    @contextlib.contextmanager
    def filled(self, *mounts, gb=100):
        """Have other files take space. Placement hears of it at the next tick()."""
        with self._having(self.cloud.foreign_gb, mounts, gb):
            yield

    @contextlib.contextmanager
    def dead(self, *mounts):
        """Fail every sync, as a dead device does under a mounted file system."""

        def fail():
            raise OSError(errno.EIO, os.strerror(errno.EIO))

        with self._having(self.cloud.on_sync, mounts, fail):
            yield

    @contextlib.contextmanager
    def hanging(self, *mounts):
        """Hold every sync. Yield a list that gains an entry for each."""
        held, over = [], threading.Event()

        def hang():
            held.append(threading.current_thread())
            over.wait()

        with self._having(self.cloud.on_sync, mounts, hang):
            try:
                yield held
            finally:
                over.set()
                for thread in held:
                    thread.join()

    @contextlib.contextmanager
    def _having(self, faults, mounts, fault):
        faults.update(dict.fromkeys(mounts, fault))
        try:
            yield
        finally:
            for mount in mounts:
                del faults[mount]
            self.tick()

    def is_running(self, server):
        try:
            return self.connection.lookupByUUIDString(server["id"]).isActive()
        except fakelibvirt.libvirtError:
            return False

    def files(self, server):
        """The server's files on this host's drives."""
        return set(self.root.glob(f"mnt/*/*/*{server['id']}*"))

    def leftovers(self, server):
        return self.files(server) | set(self.instances.glob(f"{server['id']}*"))

    def disks(self, server):
        """The guest's disks by name: the file behind each, and its declared format."""
        domain = self.connection.lookupByUUIDString(server["id"])
        return {
            Path(disk.source_path).name: (
                Path(disk.source_path).resolve(strict=True),
                disk.driver_format,
            )
            for disk in libvirt_guest.Guest(domain).get_all_disks()
            if disk.source_type == "file"
        }

    def provider(self, file):
        drive_id = file.parent.name.removeprefix("diskanti-")
        return inventory.provider_uuid(self.uuid, drive_id)


class Cloud(base.Cloud):
    """Hosts ``a`` and ``b`` have the driver, and ``stock`` has Nova's own."""

    def __init__(self, root, classes=None):
        """``classes`` has those of each host's drives, by its name."""
        config = {
            "DEFAULT": {"flat_injected": False, "mkisofs_cmd": "genisoimage"},
            "libvirt": {"wait_soft_reboot_seconds": 1},
            "workarounds": {"disable_deep_image_inspection": True},
        }
        super().__init__(config=config)
        self.root, self.classes = root.resolve(), classes or {}
        self.tools = compute_tools.Tools(self._locate)
        self.hosts = {}
        #: By mount point: the GB that other files take, and what a sync there calls.
        self.foreign_gb, self.on_sync = {}, {}
        self._uploads = set()

    def __enter__(self):
        super().__enter__()
        for fixture in ("LibvirtFixture", "OSBrickFixture", "CGroupsFixture"):
            self.runtime.useFixture(getattr(nova_fixtures, fixture)())
        self._stand_in()
        self.activity = Activity(self._stack)
        for name in ("a", "b", "stock"):
            driver = "libvirt.LibvirtDriver" if name == "stock" else "diskanti.Driver"
            self.hosts[name] = Host(self, name, driver)
            self.hosts[name].start()
        return self

    def _stand_in(self):
        # Imported late: before it is loaded, its options do not exist.
        import nova.virt.diskanti  # noqa: F401

        def option(name, attribute):
            def get(conf):
                if host := _CURRENT.get():
                    return str(getattr(host, attribute))
                return conf.__getattr__(name)

            return property(get)

        def fetch_image(context, target, image_id, trusted_certs=None):
            Path(target).write_bytes(b"image".ljust(2**16, b"\0"))

        def migrate(domain, uri, params, flags):
            self.on_live_migration(domain)

        launch, upload = fakelibvirt.Domain.createWithFlags, self.runtime.glance.update

        def open_disks_and_launch(domain, flags):
            for disk in libvirt_guest.Guest(domain).get_all_disks():
                if disk.source_type == "file" and not os.path.exists(disk.source_path):
                    raise fakelibvirt.make_libvirtError(
                        fakelibvirt.libvirtError,
                        f"Cannot access storage file {disk.source_path}",
                        error_code=fakelibvirt.VIR_ERR_INTERNAL_ERROR,
                    )
            launch(domain, flags)

        def update_image(context, image_id, metadata, data=None, **kwargs):
            image = upload(context, image_id, metadata, data, **kwargs)
            if data:
                self._uploads.add(compute_tools.read_data(data.name))
            return image

        def under(mount):
            return frozenset({str(mount)}) if (mount / "mounted").exists() else None

        def statvfs(path):
            taken = self.foreign_gb.get(drive_io.mount_point(Path(path)), 0)
            free = 100 - taken
            return os.statvfs_result((2**30, 2**30, 100, free, free, 1, 1, 1, 0, 255))

        def fsync(handle):
            for mount, fault in list(self.on_sync.items()):
                if Path(os.readlink(f"/proc/self/fd/{handle}")).is_relative_to(mount):
                    fault()

        start = loopingcall.FixedIntervalLoopingCall.start
        space = dict.fromkeys(("total", "free"), 100 * 2**30) | {"used": 0}
        enter = self._stack.enter_context
        for name, attribute in (("host", "name"), ("instances_path", "instances")):
            getter = option(name, attribute)
            enter(mock.patch.object(type(CONF), name, getter, create=True))
        enter(mock.patch.object(devices, "under", under))
        # Faults that are injected into file operations take green locks on Nova 33.
        enter(mock.patch.object(drive_io, "_start_native", drive_io._start))
        enter(mock.patch.object(self.runtime.glance, "update", update_image))
        for target, value in {
            "os.fsync": fsync,
            "os.statvfs": statvfs,
            "oslo_concurrency.processutils.execute": self.tools,
            "oslo_service.loopingcall.FixedIntervalLoopingCall.start": (
                lambda call, interval, **kw: start(call, 0.01, **kw)
            ),
            "nova.privsep.path.utime": os.utime,
            "nova.privsep.qemu.convert_image": qemu.unprivileged_convert_image,
            "nova.privsep.utils.supports_direct_io": lambda path: True,
            "nova.virt.libvirt.host.Host.get_online_cpus": lambda host: set(range(8)),
            "nova.virt.libvirt.utils.fetch_image": fetch_image,
            "nova.virt.libvirt.utils.get_fs_info": lambda path: dict(space),
            "nova.tests.fixtures.libvirt.Domain.createWithFlags": open_disks_and_launch,
            "nova.tests.fixtures.libvirt.Domain.migrateToURI3": migrate,
            "nova.virt.libvirt.driver.LibvirtDriver._clean_shutdown": lambda *a: True,
        }.items():
            enter(mock.patch(target, value))

    def _locate(self, remote):
        """Real hosts have one instances_path; these have one each."""
        name, _, path = remote.partition(":")
        inside = Path(path).relative_to(_CURRENT.get().root) if path != "/" else ""
        return self.hosts[name].root / inside

    def host_of(self, server):
        return self.hosts[self.api.get_server(server["id"])["OS-EXT-SRV-ATTR:host"]]

    def settle(self):
        wait_for(self.activity.is_idle, "the services to be idle")
        return super().settle()

    def snapshot_of(self, server):
        """Whether Glance has been sent what write() put on a server's root disk."""
        return f"{server['id']} disk".encode() in self._uploads

    def last_action(self, server):
        return self.api.get_instance_actions(server["id"])[0]

    def write(self, server):
        """Write something of its own to each of a guest's disks; return their names."""
        disks = self.host_of(server).disks(server)
        names = sorted(disks.keys() - {"disk.swap", "disk.config"})
        for name in names:
            data = f"{server['id']} {name}".encode()
            compute_tools.write(disks[name][0], compute_tools.DATA, data)
        return names

    def assert_data(self, server, names):
        disks = self.host_of(server).disks(server)
        for name in names:
            file, declared = disks[name]
            assert compute_tools.read_data(file) == f"{server['id']} {name}".encode()
            assert declared == ("qcow2" if compute_tools.header(file) else "raw")

    def assert_placed(self, server, host, names=()):
        """The guest's files are intact on the claimed drives, and are all there is."""
        assert self.host_of(server) is host
        disks = host.disks(server)
        disks.pop("disk.config", None)
        files = {file for file, _ in disks.values()}
        assert files == host.files(server)
        claim = held(self, server["id"])
        assert {host.provider(file) for file in files} | {host.uuid} == claim.keys()
        assert host.leftovers(server) - files == {host.instances / server["id"]}
        self.assert_data(server, names)
        for other in self.hosts.values():
            assert other is host or not other.leftovers(server)
