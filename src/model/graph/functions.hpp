#pragma once

#include <map>
#include <string>

#include "model/graph/graph.hpp"

namespace ipf::impl {

struct Function {
  std::size_t arguments;
  Expr (*build)(const Exprs&);
};

/// Its slope is zero, unlike that of the function `floor`.
Expr floor_of(Expr x);
/// With the sign of `b`.
Expr modulo(Expr a, Expr b);

/// The operators and functions of numbers that a formula may use, by sign or name.
const std::map<std::string, Function>& functions();

}  // namespace ipf::impl
