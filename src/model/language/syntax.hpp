#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "core/error.hpp"

namespace ipf::impl {

/// An expression as the user wrote it, before its names mean anything. Operators are calls named by their sign.
struct Syntax {
  enum class Kind : std::uint8_t { number, name, column, element, call, text };

  Kind kind = Kind::number;
  double number = 0;
  std::string name;
  std::vector<std::shared_ptr<const Syntax>> arguments;
  std::size_t depth = 1;
  std::uint64_t digest = 0;  ///< equal for expressions that differ only in spacing and spelling of numbers
};
using SyntaxPointer = std::shared_ptr<const Syntax>;

SyntaxPointer make_number(double value);
SyntaxPointer make_syntax(Syntax::Kind kind, std::string name, std::vector<SyntaxPointer> arguments = {});

/// An expression with its text and place, for messages. Empty where the user gave none.
struct Formula {
  SyntaxPointer syntax;
  std::string text;
  Origin origin;

  explicit operator bool() const { return syntax != nullptr; }
  [[nodiscard]] std::string describe(const std::string& cause) const;
  [[noreturn]] void refuse(const std::string& cause) const;
};

Formula parse_formula(std::string_view text, Origin origin);

bool is_identifier(std::string_view text);
bool is_multivariate(const Formula& formula);

}  // namespace ipf::impl
