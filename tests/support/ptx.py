"""Runs PTX on the CPU, as the PTX manual defines it, and checks every access to memory.

Each instruction is translated to LLVM's IR for the host, with a thread's registers in an array. A thread runs until it
votes, so the warps of a launch take turns. Only instructions that round as IEEE 754 says are known: an approximate
division, or a product that the assembler would be free to fuse, is refused.
"""

import ctypes
import re

import llvmlite.binding as llvm
import numpy as np

from torchlm.basics.jit import IRBuilder

WARP = 32
_SPECIAL = ["%tid.x", "%ntid.x", "%ctaid.x", "%clock64", "tick", "vote"]
_SHARED = "ptr %file, ptr %given, ptr %buffers, ptr %spare"
_FLOATS = {"f32": "float", "f64": "double"}
_ROUNDINGS = {"rmi": "floor", "rpi": "ceil", "rzi": "trunc", "rni": "rint"}
_ON_FLOATS = {"abs": "fabs", "max": "maxnum", "min": "minnum", "sqrt.rn": "sqrt", "fma.rn": "fma"}
_ORDERS = {"nan": "uno", "num": "ord"} | {
    name + suffix: prefix + name
    for name in ("eq", "ne", "lt", "le", "gt", "ge")
    for suffix, prefix in (("", "o"), "uu")
}
_CHECK = """
define internal ptr @checked(ptr %buffers, i64 %address, i64 %size, ptr %spare) {
entry:
  %misaligned = urem i64 %address, %size
  %is_aligned = icmp eq i64 %misaligned, 0
  %last = add i64 %address, %size
  br i1 %is_aligned, label %look, label %fault
look:
  %pair = phi ptr [%buffers, %entry], [%next, %look]
  %next = getelementptr i64, ptr %pair, i64 2
  %second = getelementptr i64, ptr %pair, i64 1
  %start = load i64, ptr %pair
  %end = load i64, ptr %second
  %above = icmp uge i64 %address, %start
  %below = icmp ule i64 %last, %end
  %inside = and i1 %above, %below
  %is_last = icmp eq i64 %end, 0
  %stops = or i1 %inside, %is_last
  br i1 %stops, label %found, label %look
found:
  %pointer = inttoptr i64 %address to ptr
  br i1 %inside, label %fine, label %fault
fine:
  ret ptr %pointer
fault:
  %count = getelementptr i64, ptr %spare, i64 1
  store i64 1, ptr %count
  ret ptr %spare
}
"""


class Refused(Exception):
    """An instruction is not known."""


class Fault(Exception):
    """A thread left its buffers, or its warp."""


def _type(name):
    return "i1" if name == "pred" else _FLOATS.get(name, f"i{name[1:]}")


def _width(type):
    return {"float": 32, "double": 64}.get(type) or int(type[1:])


class _Translation:
    def __init__(self, ptx):
        self.registers, self.votes, self.text = {name: k for k, name in enumerate(_SPECIAL)}, [], _CHECK
        declarations, ptx = {}, re.sub(r"//.*", "", ptx)
        for kind, name, head, body in re.findall(r"\.(entry|func)\s+(\w+)\s*\(([^)]*)\)\s*\{(.*?)\n\}", ptx, re.DOTALL):
            self.name, self.is_entry, self.ir = name, kind == "entry", IRBuilder()
            self.sizes = [int(bits) // 8 for bits in re.findall(r"\.param \.[a-z](\d+)", head)]
            self.function(body)
            declarations |= self.ir.declarations
            self.ir.declarations = {}
            self.text += self.ir.module(f"\ndefine i32 @{name}({_SHARED}, i32 %resume)")
        assert self.is_entry
        self.text += "\n".join(["", *declarations])

    def function(self, body):
        self.ir.begin("start")
        for line in map(str.strip, re.findall(r"[^;:{}]+[;:]", body)):
            if line.endswith(":"):
                self.ir.fall_through(line[:-1])
            elif not line.startswith((".reg", ".pragma", ".param")):
                self.statement(*re.fullmatch(r"(?:@(!?%\w+)\s+)?([\w.]+)\s*(.*);", line, re.DOTALL).groups())
                self.ir.fall_through(self.ir.name())  # LLVM is slow on long blocks.
        self.ir.do("ret i32 0")
        cases = " ".join(f"i32 {k}, label %{label}" for k, label in enumerate(self.votes, 1))
        self.ir.lines.insert(1, f"switch i32 %resume, label %start [{cases}]")

    def place(self, register):
        """No function calls itself, so each has its registers in one place."""
        key = register if register in _SPECIAL or "_param_" in register else (self.name, register)
        return self.ir.offset("%file", 8 * self.registers.setdefault(key, len(self.registers)))

    def get(self, operand, type):
        ir = self.ir
        if operand.startswith("!"):
            return ir.let(f"xor i1 {self.get(operand[1:], type)}, true")
        if operand == "%clock64":
            self.put(
                operand,
                "i64",
                ir.let(f"add i64 {ir.let(f'load i64, ptr {self.place(operand)}')}, {self.get('tick', 'i64')}"),
            )
        if not re.match(r"-?\d", operand):
            return ir.let(f"load {type}, ptr {self.place(operand)}")
        bits = _width(type)
        number = int(operand[2:], 16) if operand[:2] in ("0f", "0d") else int(operand, 0)
        return ir.let(f"bitcast i{bits} {number % (1 << bits)} to {type}")

    def put(self, register, type, value):
        self.ir.do(f"store i64 0, ptr {self.place(register)}")  # A narrow load into a wide register clears the rest.
        self.ir.do(f"store {type} {value}, ptr {self.place(register)}")

    def address(self, operand, type):
        base, _, offset = operand.strip("[]").partition("+")
        address = self.ir.let(f"add i64 {self.get(base, 'i64')}, {offset or 0}")
        return self.ir.let(f"call ptr @checked(ptr %buffers, i64 {address}, i64 {_width(type) // 8}, ptr %spare)")

    def statement(self, guard, opcode, rest):
        ir, operands = self.ir, re.split(r"\s*,\s*", rest.strip())
        op, _, kind = opcode.rpartition(".")
        if guard:
            with ir.if_then(self.get(guard, "i1")):
                self.statement(None, opcode, rest)
        elif opcode in ("bra", "bra.uni", "ret"):
            ir.do("ret i32 0" if opcode == "ret" else f"br label %{rest}")
            ir.begin(ir.name())
        elif opcode == "vote.sync.any.pred" and operands[2] == "-1" and self.is_entry:
            self.put("vote", "i64", ir.let(f"zext i1 {self.get(operands[1], 'i1')} to i64"))
            self.votes.append(ir.name())
            ir.do(f"ret i32 {len(self.votes)}")
            ir.begin(self.votes[-1])
            self.put(operands[0], "i1", self.get("vote", "i1"))
        elif opcode == "call.uni":
            callee, *arguments = re.findall(r"\w+", rest)
            for k, each in enumerate(arguments):
                self.put(f"{callee}_param_{k}", "i64", self.get(each, "i64"))
            ir.let(f"call i32 @{callee}({_SHARED}, i32 0)")
        elif op == "st.param":
            self.put(re.search(r"\w+", rest)[0], _type(kind), self.get(operands[1], _type(kind)))
        elif op == "ld.param" and not self.is_entry:
            self.put(operands[0], _type(kind), self.get(operands[1].strip("[]"), _type(kind)))
        elif op in ("st", "st.global"):
            ir.do(f"store {(type := _type(kind))} {self.get(operands[1], type)}, ptr {self.address(operands[0], type)}")
        elif op == "ld.param":
            number = int(re.fullmatch(r"\[\w+_param_(\d+)\]", operands[1])[1])
            type = _type(kind)
            assert _width(type) <= 8 * self.sizes[number]
            self.put(operands[0], type, ir.let(f"load {type}, ptr {ir.offset('%given', 8 * number)}"))
        elif op in ("ld", "ld.global", "ld.global.nc"):
            self.put(operands[0], type := _type(kind), ir.let(f"load {type}, ptr {self.address(operands[1], type)}"))
        elif opcode == "atom.global.add.u64":
            place, term = self.address(operands[1], "i64"), self.get(operands[2], "i64")
            self.put(operands[0], "i64", ir.let(f"atomicrmw add ptr {place}, i64 {term} monotonic"))
        elif op == "selp":
            yes, no, condition = map(self.get, operands[1:], (type := _type(kind), type, "i1"))
            self.put(operands[0], type, ir.let(f"select i1 {condition}, {type} {yes}, {type} {no}"))
        elif found := self.compute(op, kind, operands[1:]):
            self.put(operands[0], *found)
        else:
            raise Refused(opcode)

    def compute(self, op, kind, operands):
        """The type and the value, or None."""
        ir, type, (name, _, mode) = self.ir, _type(kind), op.partition(".")
        if name in ("shl", "shr"):  # A count beyond the width is clamped, which these kernels never rely on.
            assert int(operands[1]) < _width(type)
        if op == "mad.wide":
            return "i64", ir.let(
                f"add i64 {self.compute('mul.wide', kind, operands[:2])[1]}, {self.get(operands[2], 'i64')}"
            )
        values = [self.get(each, type) for each in operands]
        if op in ("mov", "cvta.to.global", "cvta.global"):
            return type, values[0]
        if name == "cvt":
            return self.convert(mode, kind, values[0])
        if name == "setp" and kind in _FLOATS:
            return "i1", ir.let(f"fcmp {_ORDERS[mode]} {type} {', '.join(values)}")
        if name == "setp":
            return "i1", ir.let(f"icmp {kind[0] * (mode not in ('eq', 'ne'))}{mode} {type} {', '.join(values)}")
        return (self.on_floats if kind in _FLOATS else self.on_integers)(op, kind, type, values)

    def on_floats(self, op, kind, type, values):
        ir = self.ir
        if op == "copysign":
            return type, ir.call(type, f"llvm.copysign.{kind}", (type, values[1]), (type, values[0]))
        if op in _ON_FLOATS:
            value = ir.call(type, f"llvm.{_ON_FLOATS[op]}.{kind}", *((type, each) for each in values))
        elif op in ("add.rn", "sub.rn", "mul.rn", "div.rn", "neg"):
            value = ir.let(f"f{op[:3]} {type} {', '.join(values)}")
        elif op == "rcp.rn":
            value = ir.let(f"fdiv {type} 1.0, {values[0]}")
        else:
            return None
        if kind == "f32":  # A GPU has one NaN in single precision, with all its bits set but the sign.
            is_nan = ir.let(f"fcmp uno float {value}, {value}")
            value = ir.let(f"select i1 {is_nan}, float {self.get('0f7FFFFFFF', type)}, float {value}")
        return type, value

    def on_integers(self, op, kind, type, values):
        ir, signed = self.ir, kind[0] == "s"
        plain = {"mul.lo": "mul", "shr": "ashr" if signed else "lshr"}.get(op, op)
        if plain in ("add", "sub", "mul", "and", "or", "xor", "shl", "ashr", "lshr"):
            return type, ir.let(f"{plain} {type} {', '.join(values)}")
        if op in ("not", "neg"):
            return type, ir.let(f"sub {type} {-(op == 'not')}, {values[0]}")
        if op in ("min", "max"):
            return type, ir.call(type, f"llvm.{kind[0]}{op}.{type}", *((type, each) for each in values))
        if op == "mad.lo":
            return type, ir.let(f"add {type} {ir.let(f'mul {type} {values[0]}, {values[1]}')}, {values[2]}")
        if op == "mul.wide" and type == "i32":
            a, b = (ir.let(f"{'sext' if signed else 'zext'} i32 {each} to i64") for each in values)
            return "i64", ir.let(f"mul i64 {a}, {b}")
        return None

    def convert(self, mode, source, value):
        ir, (rounding, _, target) = self.ir, mode.rpartition(".")
        before, after = _type(source), _type(target)
        if rounding in _ROUNDINGS:
            value = ir.call(before, f"llvm.{_ROUNDINGS[rounding]}.{source}", (before, value))
            if target not in _FLOATS:
                value = ir.call(after, f"llvm.fpto{target[0]}i.sat.{after}.{source}", (before, value))
            return after, value
        if rounding not in ("", "rn"):
            return None
        if source in _FLOATS:
            op = "fpext" if target == "f64" else "fptrunc"
        elif target in _FLOATS:
            op = f"{source[0]}itofp"
        else:
            op = "trunc" if _width(after) < _width(before) else "sext" if source[0] == "s" else "zext"
        return after, ir.let(f"{op} {before} {value} to {after}")


class Emulated:
    """The one kernel of a module."""

    def __init__(self, ptx):
        translation = _Translation(ptx)
        self.name, self.sizes, self._registers = translation.name, translation.sizes, len(translation.registers)
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        host = {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(**host, opt=0, jit=True)
        module = llvm.parse_assembly(translation.text)
        module.verify()
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        signature = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4, ctypes.c_int)
        self._thread = signature(self._engine.get_function_address(self.name))

    def run(self, blocks, threads, arguments, buffers, tick):
        """`buffers` are the first and last addresses of what it may touch. Each look at the clock adds a `tick`."""
        files = np.full((blocks * threads, self._registers), 0x7FF4DEAD7FA0BEEF, np.int64)  # NaN, in either type.
        files[:, 2], files[:, 0] = np.divmod(np.arange(len(files)), threads)
        files[:, 1], files[:, 3], files[:, 4] = threads, 2**63 - 3 * tick, tick
        given, limits, spare = (np.array(each, np.uint64) for each in (arguments, [*buffers, (0, 0)], (0, 0)))
        shared = given.ctypes.data, limits.ctypes.data, spare.ctypes.data
        warps = [(warp, [each.ctypes.data for each in warp], 0) for warp in np.split(files, len(files) // WARP)][::-1]
        while warps:
            warp, addresses, resume = warps.pop(0)
            resume, *others = {self._thread(address, *shared, resume) for address in addresses}
            if others or spare[1]:
                raise Fault("the threads of a warp parted at a vote" if others else "an illegal address")
            if resume:
                warp[:, 5] = warp[:, 5].any()
                warps.append((warp, addresses, resume))
