"""Write one run, given as columns `t`, `v` and `u`, in every log format.

Each writer returns the `[columns]` under which the run is found again.
"""

import bz2
import gzip
import lzma
import struct
import sys
import zipfile

import numpy as np
import pytest


def write_ulog(path, topics, code="f"):
    """Write topics given as {name: (field declarations, rows of microseconds and floats)}."""

    def message(kind, payload):
        return struct.pack("<HB", len(payload), ord(kind)) + payload

    parts = [b"ULog\x01\x12\x35\x01" + struct.pack("<Q", 0)]
    for name, (fields, _) in topics.items():
        parts.append(message("F", f"{name}:uint64_t timestamp;{fields}".encode()))
    for number, (name, (_, rows)) in enumerate(topics.items()):
        parts.append(message("A", struct.pack("<BH", 0, number) + name.encode()))
        parts += [message("D", struct.pack(f"<HQ{len(r) - 1}{code}", number, *r)) for r in rows]
    path.write_bytes(b"".join(parts))


def rows(run):
    return np.column_stack([run[name] for name in "tvu"]).tolist()


def stamped(run, name, ticks):
    return [
        (round(t * ticks), x) for t, x in zip(run["t"].tolist(), run[name].tolist(), strict=True)
    ]


def csv_bytes(run):
    return "".join(f"{t},{v},{u}\n" for t, v, u in ["tvu", *rows(run)]).encode()


def packed(compress):
    def write(path, run):
        path.write_bytes(compress(csv_bytes(run)))

    return write


def zstandard(data):
    name = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    return pytest.importorskip(name).compress(data)


def zipped(path, run):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run.csv", csv_bytes(run))
        archive.writestr("__MACOSX/._run.csv", b"\0\5")


def npz(path, run):
    np.savez(path, **run)


def parquet(path, run):
    arrow = pytest.importorskip("pyarrow")
    nested = {"odom": [{"v": [0.0, v]} for v in run["v"]], "note": ["a"] * len(run["t"])}
    pytest.importorskip("pyarrow.parquet").write_table(
        arrow.table({"t": run["t"], "u": run["u"]} | nested), path
    )
    return {"v": "odom.v[1]"}


def matlab(path, run):
    signals = {"values": np.vstack((run["u"], run["v"])), "label": "speed"}
    content = {"t": run["t"][:, None], "u": run["u"], "out": {"signals": signals}, "fs": 100}
    pytest.importorskip("scipy.io").savemat(path, content, do_compression=True)
    return {"v": "out.signals.values[1]"}


def matlab_73(path, run):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        file["t"], file["u"], file["out/v"] = run["t"][None], run["u"][:, None], run["v"][None]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return {"v": "out.v"}


def workbook(path, run):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes on the rig"])
    sheet = book.create_sheet("Data")
    for row in [["Run 7"], [], ["Time", "v", "u", "note"], ["s", "m/s", "V"], *rows(run)]:
        sheet.append(row)
    book.save(path)


def labview(times):
    def write(path, run):
        """With decimal commas, and in two segments."""
        text = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\n"
        text += f"X_Columns\t{times}\nTime\t10:00:00\n***End_of_Header***\t\n"
        names = "v\tX_Value\tu" if times == "Multi" else "v\tu"
        for part in (rows(run)[:50], rows(run)[50:]):
            gap = "\t" * (1 + (times == "Multi"))
            text += f"\t\nChannels\t2\t{gap}\nX0\t{part[0][0]}{gap}{part[0][0]}\t\n"
            text += f"Delta_X\t0.01{gap}0.01\t\n***End_of_Header***\t\nX_Value\t{names}\tComment\n"
            for t, v, u in part:
                cells = {"One": (t, v, u), "No": ("", v, u), "Multi": (t, v, t, u)}[times]
                text += "\t".join(map(str, cells)) + "\n"
        path.write_bytes(text.replace(".", ",").replace("\n", "\r\n").encode())

    return write


def ulog(path, run):
    pytest.importorskip("pyulog")
    write_ulog(path, {name: ("double x;", stamped(run, name, 1e6)) for name in "vu"}, "d")
    return {"v": "v.x", "u": "u.x"}


def dataflash(path, run):
    def declare(kind, name, codes, layout, columns):
        texts = (text.encode() for text in (name, codes, columns))
        size = 3 + struct.calcsize(layout)
        return b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", kind, size, *texts)

    parts = [
        declare(128, "FMT", "BBnNZ", "<BB4s16s64s", "Type,Length,Name,Format,Columns"),
        declare(3, "FMTU", "QBNN", "<QB16s16s", "TimeUS,FmtType,UnitIds,MultIds"),
        declare(1, "VEL", "QBd", "<QBd", "TimeUS,I,V"),
        declare(2, "RCOU", "Qd", "<Qd", "TimeUS,C1"),
        b"\xa3\x95\x03" + struct.pack("<QB16s16s", 0, 1, b"s#n", b"F-0"),
    ]
    for t, v, u in rows(run):
        parts += [b"\xa3\x95\x01" + struct.pack("<QBd", round(t * 1e6), i, i * v) for i in (0, 1)]
        parts.append(b"\xa3\x95\x02" + struct.pack("<Qd", round(t * 1e6), u))
    path.write_bytes(b"".join(parts))
    return {"v": "VEL_1.V", "u": "RCOU.C1"}


def dataflash_text(path, run):
    lines = ["FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns"]
    lines += ["FMT, 1, 27, RUN, Qdd, TimeUS,V,U"]
    lines += [f"RUN, {round(t * 1e6)}, {v}, {u}" for t, v, u in rows(run)]
    path.write_text("\n".join(lines) + "\n")
    return {"v": "RUN.V", "u": "RUN.U"}


def telemetry(path, run):
    """Both versions of MAVLink, received with jitter."""
    from pymavlink.dialects.v20 import common

    link, parts = common.MAVLink(None, 1, 1), []
    for i, (t, v, u) in enumerate(rows(run)):
        received = struct.pack(">Q", 1_772_421_500_000_000 + round(t * 1e6) + 1000 * (i % 7))
        position = link.local_position_ned_encode(round(t * 1e3), 0, 0, 0, v, 0, 0)
        command = link.actuator_control_target_encode(round(t * 1e6), 0, [0, u, *[0] * 6])
        parts += [received, position.pack(link), received, command.pack(link, force_mavlink1=True)]
    path.write_bytes(b"".join(parts))
    return {"v": "LOCAL_POSITION_NED.vx", "u": "ACTUATOR_CONTROL_TARGET.controls[1]"}


def bag(kind):
    def write(path, run):
        """A stamped measurement that arrives late, and a command with no header."""
        pytest.importorskip("rosbags")
        from rosbags import rosbag1, rosbag2
        from rosbags.typesys import Stores, get_typestore

        store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.LATEST)
        make = {name.split("/")[-1]: made for name, made in store.types.items()}
        pack = store.serialize_ros1 if kind == "ros1" else store.serialize_cdr
        folder = path if kind == "folder" else path.with_name("recording")
        if kind == "ros1":
            writer = rosbag1.Writer(path)
        else:
            plugin = rosbag2.StoragePlugin["MCAP" if kind == "mcap" else "SQLITE3"]
            writer = rosbag2.Writer(folder, version=9, storage_plugin=plugin)
        with writer:
            speed = writer.add_connection(
                "/robot/speed", "geometry_msgs/msg/Vector3Stamped", typestore=store
            )
            command = writer.add_connection("/cmd", "std_msgs/msg/Float64", typestore=store)
            for i, (t, v, u) in enumerate(rows(run)):
                time = 1_772_421_500 * 10**9 + round(t * 1e9)
                stamp = store.types["builtin_interfaces/msg/Time"](*divmod(time, 10**9))
                header = make["Header"](*[i] * (kind == "ros1"), stamp, "map")
                message = make["Vector3Stamped"](header, make["Vector3"](v, 0.0, 0.0))
                writer.write(command, time, pack(make["Float64"](u), command.msgtype))
                writer.write(speed, time + 10**6 * (i % 7), pack(message, speed.msgtype))
        if kind in ("mcap", "db3"):
            next(folder.glob(f"*.{kind}")).rename(path)
        return {"v": "robot.speed.vector.x", "u": "/cmd/data"}

    return write


WRITERS = {
    "run.csv": packed(bytes),
    "run.csv.gz": packed(gzip.compress),
    "run.csv.bz2": packed(bz2.compress),
    "run.csv.xz": packed(lzma.compress),
    "run.csv.zst": packed(zstandard),
    "run.zip": zipped,
    "run.npz": npz,
    "run.parquet": parquet,
    "run.mat": matlab,
    "run_73.mat": matlab_73,
    "run.xlsx": workbook,
    "one_time.lvm": labview("One"),
    "no_time.lvm": labview("No"),
    "own_times.lvm": labview("Multi"),
    "run.ulg": ulog,
    "run.BIN": dataflash,
    "run.log": dataflash_text,
    "run.tlog": telemetry,
    "run.bag": bag("ros1"),
    "run_ros2": bag("folder"),
    "run.db3": bag("db3"),
    "run.mcap": bag("mcap"),
}
