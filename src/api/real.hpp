#pragma once

#include "ipf/ipf.hpp"
#include "model/language/syntax.hpp"

namespace ipf::impl {

struct Access {
  static const SyntaxPointer& syntax(const Real& real) { return real.syntax_; }
  static Real real(SyntaxPointer syntax) {
    Real result;
    result.syntax_ = std::move(syntax);
    return result;
  }
};

}  // namespace ipf::impl
