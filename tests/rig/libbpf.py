# SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause
"""The few calls of libbpf that the tests and benchmarks need."""
import ctypes
import os
import struct

lib = ctypes.CDLL("libbpf.so.1", use_errno=True)
for name in ("bpf_object__open", "bpf_object__next_program", "bpf_object__find_program_by_name"):
    getattr(lib, name).restype = ctypes.c_void_p
lib.libbpf_bpf_map_type_str.restype = ctypes.c_char_p

XDP, HAS_FRAGS, LRU_HASH, MMAPABLE = 6, 1 << 5, 9, 1 << 10
GENERIC_MODE, NATIVE_MODE, TC_INGRESS = 1 << 1, 1 << 2, 1
CPUS = lib.libbpf_num_possible_cpus()


def checked(result):
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def u32(value):
    return struct.pack("I", value)


class Object:
    """An object file with all its programs loaded, as XDP unless they are to keep their types."""

    def __init__(self, stack, path, flags=0, as_xdp=True):
        self.handle = ctypes.c_void_p(lib.bpf_object__open(str(path).encode()))
        assert self.handle.value, f"cannot open {path}"
        stack.callback(lib.bpf_object__close, self.handle)
        program = None
        while as_xdp and (
                program := ctypes.c_void_p(lib.bpf_object__next_program(self.handle, program))):
            lib.bpf_program__set_type(program, XDP)
            lib.bpf_program__set_flags(program, flags)
        checked(lib.bpf_object__load(self.handle))

    def program(self, name):
        return lib.bpf_program__fd(ctypes.c_void_p(
            lib.bpf_object__find_program_by_name(self.handle, name.encode())))

    def map(self, name):
        return checked(lib.bpf_object__find_map_fd_by_name(self.handle, name.encode()))


def id_of(fd):
    info, size = ctypes.create_string_buffer(8), ctypes.c_uint32(8)
    checked(lib.bpf_obj_get_info_by_fd(fd, info, ctypes.byref(size)))
    return struct.unpack("2I", info)[1]


def update(fd, key, value):
    checked(lib.bpf_map_update_elem(fd, key, value, ctypes.c_uint64(0)))


def update_many(fd, keys, values, count):
    checked(lib.bpf_map_update_batch(fd, keys, values, ctypes.byref(ctypes.c_uint32(count)), None))


def lookup(fd, key, size):
    value = ctypes.create_string_buffer(size)
    checked(lib.bpf_map_lookup_elem(fd, key, value))
    return value.raw


class RunOptions(ctypes.Structure):
    _fields_ = [("sz", ctypes.c_size_t), ("data_in", ctypes.c_char_p),
                ("data_out", ctypes.c_void_p),
                ("data_size_in", ctypes.c_uint32), ("data_size_out", ctypes.c_uint32),
                ("ctx_in", ctypes.c_void_p), ("ctx_out", ctypes.c_void_p),
                ("ctx_size_in", ctypes.c_uint32), ("ctx_size_out", ctypes.c_uint32),
                ("retval", ctypes.c_uint32), ("repeat", ctypes.c_int),
                ("duration", ctypes.c_uint32), ("flags", ctypes.c_uint32)]


def attach_xdp(ifindex, program, generic=False):
    checked(lib.bpf_xdp_attach(ifindex, program, GENERIC_MODE if generic else NATIVE_MODE, None))


def attach_tc(ifindex, program, handle):
    """Adds the clsact qdisc, and a filter at ingress."""
    hook = struct.pack("N2iI0N", 24, ifindex, TC_INGRESS, 0)
    options = ctypes.create_string_buffer(struct.pack("Ni4I0N", 32, program, 0, 0, handle, 0))
    checked(lib.bpf_tc_hook_create(hook))
    checked(lib.bpf_tc_attach(hook, options))


def test_run(fd, frame, ifindex, repeat):
    """Returns the last verdict."""
    context = struct.pack("6I", 0, len(frame), 0, ifindex, 0, 0)
    options = RunOptions(sz=ctypes.sizeof(RunOptions), data_in=frame, data_size_in=len(frame),
                         ctx_in=ctypes.cast(context, ctypes.c_void_p), ctx_size_in=len(context),
                         repeat=repeat)
    checked(lib.bpf_prog_test_run_opts(fd, ctypes.byref(options)))
    return options.retval


class Runner:
    """Gives single frames to a loaded program, as if they had come in on an interface."""

    def __init__(self, stack, program_id, ifindex, xdp=False):
        self.fd = checked(lib.bpf_prog_get_fd_by_id(program_id))
        stack.callback(os.close, self.fd)
        self.out, self.xdp = ctypes.create_string_buffer(4096), xdp
        # A struct xdp_md, or the start of a struct __sk_buff.
        self.context = ctypes.create_string_buffer(
            struct.pack("12xI8x", ifindex) if xdp else struct.pack("36x2I", ifindex, ifindex))
        self.data = ctypes.c_uint32.from_buffer(self.context, 0)
        self.data_end = ctypes.c_uint32.from_buffer(self.context, 4)
        self.options = RunOptions(
            sz=ctypes.sizeof(RunOptions), data_out=ctypes.addressof(self.out),
            ctx_in=ctypes.addressof(self.context), ctx_size_in=len(self.context) - 1)

    def run(self, frame, linear=None, metadata=0):
        """The verdict, and the frame as the program left it. The options are for XDP."""
        options = self.options
        options.data_in, options.data_size_in, options.data_size_out = frame, len(frame), 4096
        if self.xdp:
            self.data.value, self.data_end.value = metadata, linear or len(frame)
        checked(lib.bpf_prog_test_run_opts(self.fd, ctypes.byref(options)))
        return options.retval, self.out[:options.data_size_out]
