#include "core/native_code.hpp"

#if defined(__x86_64__) && defined(IPF_WITH_XBYAK)
#include <xbyak/xbyak.h>

#include <algorithm>
#include <array>
#include <string_view>
#include <unordered_map>
#endif

namespace ipf::impl {

#if defined(__x86_64__) && defined(IPF_WITH_XBYAK)
namespace {

constexpr std::uint32_t never = ~std::uint32_t{0};
constexpr std::size_t longest_segment = 600;  // so that the loop stays in the instruction cache
constexpr std::size_t most_bytes_per_instruction = 160;

using Row = std::array<double, lane_multiple>;
alignas(64) constexpr std::array<Row, 3> constants{
    {{1, 1, 1, 1, 1, 1, 1, 1}, {-0.0, -0.0, -0.0, -0.0, -0.0, -0.0, -0.0, -0.0}, {}}};

bool is_arithmetic(const Instruction& instruction) {
  const Op op = instruction.op;
  return op < Op::round || (op >= Op::add && op <= Op::divide) || (op >= Op::min && op <= Op::equal) ||
         op >= Op::select;
}

std::uint32_t bank_of(std::uint32_t operand) { return operand >> Instruction::row_bits; }

/// For each instruction's a, b, c and result: the next instruction that reads the same value.
std::vector<std::array<std::uint32_t, 4>> find_next_reads(std::span<const Instruction> code) {
  std::vector<std::array<std::uint32_t, 4>> next_reads(code.size());
  std::unordered_map<std::uint32_t, std::uint32_t> upcoming;
  const auto entry = [&](std::uint32_t operand) -> std::uint32_t& {
    return upcoming.try_emplace(operand, never).first->second;
  };
  for (auto k = static_cast<std::uint32_t>(code.size()); k-- > 0;) {
    next_reads[k][3] = entry(code[k].result);
    upcoming.erase(code[k].result);
    const std::array operands{code[k].a, code[k].b, code[k].c};
    for (std::size_t j = 0; j < operand_count(code[k].op); ++j) next_reads[k][j] = entry(operands[j]);
    for (std::size_t j = 0; j < operand_count(code[k].op); ++j) entry(operands[j]) = k;
  }
  return next_reads;
}

}  // namespace

/// Each segment is a loop over one vector of lanes at a time. The registers are a write-back cache of the operands,
/// from which the value needed latest is evicted.
class NativeCode::Assembler : public Xbyak::CodeGenerator {
 public:
  Assembler(std::span<const Instruction> code, std::uint32_t temporary_bank, bool is_wide)
      : CodeGenerator(4096 + code.size() * most_bytes_per_instruction, Xbyak::DontSetProtectRWE),
        temporary_bank_(temporary_bank),
        is_wide_(is_wide),
        cache_(is_wide ? 30 : 14) {}

  std::vector<Segment> assemble(std::span<const Instruction> code) {
    const auto next_reads = find_next_reads(code);
    std::vector<Segment> segments;
    for (std::size_t first = 0, end = 0; first < code.size(); first = end) {
      const bool arithmetic = is_arithmetic(code[first]);
      while (end < std::min(code.size(), first + longest_segment) && is_arithmetic(code[end]) == arithmetic) ++end;
      Segment& segment = segments.emplace_back(Segment{first, end - first, nullptr});
      if (!arithmetic || segment.length == 1) continue;
      align(32);
      segment.function = getCurr<decltype(segment.function)>();
      emit_function(code.subspan(first, segment.length), &next_reads[first]);
    }
    setProtectModeRE();
    return segments;
  }

 private:
  struct Cached {
    std::uint32_t operand = never;
    std::uint32_t next_read = never;
    bool unsaved = false;
  };

  // rdi is the banks, rsi the lanes left, rdx the constants and rax an offset.
  const std::array<Xbyak::Reg64, 11> bases_{rcx, r8, r9, r10, r11, rbx, rbp, r12, r13, r14, r15};
  static constexpr std::size_t first_callee_saved = 5;

  void emit_function(std::span<const Instruction> code, const std::array<std::uint32_t, 4>* next_reads) {
    std::array<bool, 16> used{};
    for (const Instruction& each : code)
      used[bank_of(each.result)] = used[bank_of(each.a)] = used[bank_of(each.b)] = used[bank_of(each.c)] = true;
    for (std::size_t bank = 0; bank < used.size(); ++bank) {
      if (used[bank] && bank >= first_callee_saved) push(bases_.at(bank));
      if (used[bank]) mov(bases_.at(bank), ptr[rdi + bank * sizeof(View)]);
    }
    mov(rdx, reinterpret_cast<std::uintptr_t>(constants.data()));
    const int width = is_wide_ ? 8 : 4;
    Xbyak::Label loop;
    L(loop);
    for (const Instruction& instruction : code) emit(instruction, *next_reads++);
    for (int k = 0; k < static_cast<int>(cache_.size()); ++k) evict(k);
    for (std::size_t bank = 1; bank < used.size(); ++bank) {
      if (used[bank]) add(bases_[bank], width * sizeof(double));
    }
    sub(rsi, width);
    jg(loop, T_NEAR);
    for (std::size_t bank = used.size(); bank-- > first_callee_saved;) {
      if (used[bank]) pop(bases_[bank]);
    }
    vzeroupper();
    ret();
  }

  Xbyak::Address address_of(std::uint32_t operand) {
    const std::size_t bank = bank_of(operand);
    const std::size_t row = operand & ((1U << Instruction::row_bits) - 1);
    if (bank == 0 || row == 0) return ptr[bases_[bank] + row * lane_multiple * sizeof(double)];
    imul(rax, ptr[rdi + bank * sizeof(View) + offsetof(View, pitch)], static_cast<int>(row));
    return ptr[bases_[bank] + rax * sizeof(double)];
  }

  void evict(int index) {
    Cached& cached = cache_[static_cast<std::size_t>(index)];
    if (cached.unsaved && cached.next_read != never) vmovupd(address_of(cached.operand), register_of(cached));
    cached = {};
  }

  Cached& vacated() {
    const auto latest = std::ranges::max_element(cache_, {}, &Cached::next_read);
    evict(static_cast<int>(latest - cache_.begin()));
    return *latest;
  }

  [[nodiscard]] Xbyak::Ymm vector(std::size_t index) const {
    return Xbyak::Ymm(static_cast<int>(index), is_wide_ ? Xbyak::Operand::ZMM : Xbyak::Operand::YMM,
                      is_wide_ ? 512 : 256);
  }
  [[nodiscard]] Xbyak::Ymm register_of(const Cached& cached) const {
    return vector(static_cast<std::size_t>(&cached - cache_.data()));
  }

  Cached& fetch(std::uint32_t operand) {
    const auto found = std::ranges::find(cache_, operand, &Cached::operand);
    Cached& cached = found != cache_.end() ? *found : vacated();
    if (found == cache_.end()) vmovupd(register_of(cached), address_of(operand));
    return cached = {operand, 0, cached.unsaved};  // needed now, so safe from eviction
  }

  void emit(const Instruction& instruction, const std::array<std::uint32_t, 4>& next_reads) {
    const std::array operands{instruction.a, instruction.b, instruction.c};
    std::array<Cached*, 3> held{};
    std::array<Xbyak::Ymm, 3> in;
    const std::size_t count = operand_count(instruction.op);
    for (std::size_t j = 0; j < count; ++j) in[j] = register_of(*(held[j] = &fetch(operands[j])));
    for (std::size_t j = 0; j < count; ++j) held[j]->next_read = next_reads[j];
    for (Cached& cached : cache_) {
      if (cached.operand == instruction.result) cached = {};
    }
    Cached& result = vacated();
    compute(instruction.op, register_of(result), in[0], in[1], in[2]);
    result = {instruction.result, next_reads[3], bank_of(instruction.result) == temporary_bank_};
    if (!result.unsaved) vmovupd(address_of(instruction.result), register_of(result));
  }

  void compare(const Xbyak::Ymm& a, const Xbyak::Operand& b, std::uint8_t predicate) {
    is_wide_ ? vcmppd(k1, a, b, predicate) : vcmppd(vector(cache_.size() + 1), a, b, predicate);
  }

  /// By the last comparison.
  void choose(const Xbyak::Ymm& result, const Xbyak::Ymm& if_false, const Xbyak::Ymm& if_true) {
    is_wide_ ? vblendmpd(result | k1, if_false, if_true)
             : vblendvpd(result, if_false, if_true, vector(cache_.size() + 1));
  }

  void truth(const Xbyak::Ymm& result, const Xbyak::Ymm& a, const Xbyak::Ymm& b, std::uint8_t predicate) {
    compare(a, b, predicate);
    is_wide_ ? vmovapd(result | k1 | T_z, ptr[rdx]) : vandpd(result, vector(cache_.size() + 1), ptr[rdx]);
  }

  // The result may share a register with an operand, so it is written last.
  void compute(Op op, const Xbyak::Ymm& result, const Xbyak::Ymm& a, const Xbyak::Ymm& b, const Xbyak::Ymm& c) {
    enum Predicate : std::uint8_t { equal, less, less_equal, unordered, unequal };
    const Xbyak::Ymm spare = vector(cache_.size());
    const Xbyak::Address sign = ptr[rdx + sizeof(Row)];
    const Xbyak::Address zero = ptr[rdx + 2 * sizeof(Row)];
    switch (op) {
      case Op::copy: return vmovapd(result, a);
      case Op::negate: return vxorpd(result, a, sign);
      case Op::sqrt: return vsqrtpd(result, a);
      case Op::abs: vmovapd(spare, sign); return vandnpd(result, spare, a);
      case Op::add: return vaddpd(result, a, b);
      case Op::subtract: return vsubpd(result, a, b);
      case Op::multiply: return vmulpd(result, a, b);
      case Op::divide: return vdivpd(result, a, b);
      case Op::min:
      case Op::max:
        op == Op::min ? vminpd(spare, a, b) : vmaxpd(spare, a, b);
        compare(a, a, unordered);
        return choose(result, spare, a);
      case Op::less: return truth(result, a, b, less);
      case Op::less_equal: return truth(result, a, b, less_equal);
      case Op::equal: return truth(result, a, b, equal);
      case Op::select: compare(a, zero, unequal); return choose(result, c, b);
      case Op::multiply_add: vmulpd(spare, a, b); return vaddpd(result, spare, c);
      case Op::multiply_subtract: vmulpd(spare, a, b); return vsubpd(result, c, spare);
      default: return fuse(op == Op::fused_add, result, a, b, c);
    }
  }

  void fuse(bool adds, const Xbyak::Ymm& result, const Xbyak::Ymm& a, const Xbyak::Ymm& b, const Xbyak::Ymm& c) {
    if (result == a || result == b) {
      const Xbyak::Ymm& other = result == a ? b : a;
      return adds ? vfmadd213pd(result, other, c) : vfnmadd213pd(result, other, c);
    }
    if (result != c) vmovapd(result, c);
    adds ? vfmadd231pd(result, a, b) : vfnmadd231pd(result, a, b);
  }

  std::uint32_t temporary_bank_;
  bool is_wide_;
  std::vector<Cached> cache_;  ///< the two registers after these are spare
};

NativeCode::NativeCode(std::span<const Instruction> code, std::uint32_t temporary_bank)
    : segments_{{0, code.size(), nullptr}} {
  if (code.size() < 2 || std::string_view(kernels().name) == "scalar") return;
  try {
    assembler_ = std::make_unique<Assembler>(code, temporary_bank, std::string_view(kernels().name) == "avx512");
    segments_ = assembler_->assemble(code);
  } catch (const Xbyak::Error&) {
    assembler_.reset();
  }
}
#else
class NativeCode::Assembler {};

NativeCode::NativeCode(std::span<const Instruction> code, std::uint32_t /*temporary_bank*/)
    : segments_{{0, code.size(), nullptr}} {}
#endif

NativeCode::~NativeCode() = default;

void NativeCode::run(const Instruction* code, const View* banks, std::size_t lanes) const {
  if (lanes == 0) return;
  for (const auto& [first, length, function] : segments_) {
    if (function != nullptr) {
      function(banks, lanes);
    } else {
      kernels().run(code + first, length, banks, lanes);
    }
  }
}

}  // namespace ipf::impl
