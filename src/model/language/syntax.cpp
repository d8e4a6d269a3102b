#include "model/language/syntax.hpp"

#include <algorithm>
#include <initializer_list>

#include "core/digest.hpp"
#include "core/limits.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

bool is_digit(char letter) { return letter >= '0' && letter <= '9'; }

// Bytes past ASCII count as letters, so that Greek names work.
bool is_letter(char letter) {
  return (letter >= 'a' && letter <= 'z') || (letter >= 'A' && letter <= 'Z') || letter == '_' ||
         static_cast<unsigned char>(letter) >= 0x80;
}

SyntaxPointer call(std::string_view name, std::vector<SyntaxPointer> arguments) {
  return make_syntax(Syntax::Kind::call, std::string(name), std::move(arguments));
}

/// Recursive descent, from the loosest operators to the tightest.
class Parser {
 public:
  explicit Parser(const Formula& formula) : formula_(formula), rest_(formula.text) {}

  SyntaxPointer whole() {
    SyntaxPointer result = conditional();
    if (!trimmed(rest_).empty()) fail("an operator");
    return result;
  }

 private:
  using Rule = SyntaxPointer (Parser::*)();

  [[noreturn]] void fail(std::string_view expected) const {
    const std::string_view rest = trimmed(rest_);
    formula_.refuse(fmt::format("expected {} {}", expected, rest.empty() ? "at the end" : "before " + in_quotes(rest)));
  }

  bool take(std::string_view token) {
    rest_ = trimmed(rest_);
    if (!rest_.starts_with(token)) return false;
    rest_.remove_prefix(token.size());
    return true;
  }

  void expect(std::string_view token) {
    if (!take(token)) fail(in_quotes(token));
  }

  SyntaxPointer nested(Rule rule) {
    if (++nesting_ > limits::nesting)
      formula_.refuse(fmt::format("it is nested more than {} deep; split it under [define]", limits::nesting));
    SyntaxPointer result = (this->*rule)();
    --nesting_;
    return result;
  }

  SyntaxPointer chain(std::initializer_list<std::string_view> signs, Rule operand) {
    SyntaxPointer left = (this->*operand)();
    for (;;) {
      const auto* sign =
          std::find_if(signs.begin(), signs.end(), [this](std::string_view token) { return take(token); });
      if (sign == signs.end()) return left;
      left = call(*sign, {left, (this->*operand)()});
      if (left->depth > limits::expression_depth) {
        formula_.refuse(
            fmt::format("it chains more than {} operations; group them with parentheses", limits::expression_depth));
      }
    }
  }

  SyntaxPointer conditional() {
    SyntaxPointer condition = chain({"||"}, &Parser::conjunction);
    if (!take("?")) return condition;
    SyntaxPointer chosen = nested(&Parser::conditional);
    expect(":");
    return call("if", {condition, chosen, nested(&Parser::conditional)});
  }
  SyntaxPointer conjunction() { return chain({"&&"}, &Parser::comparison); }
  SyntaxPointer comparison() {
    SyntaxPointer left = sum();
    for (const std::string_view sign : {"<=", ">=", "==", "!=", "<", ">"}) {
      if (take(sign)) return call(sign, {left, sum()});
    }
    return left;
  }
  SyntaxPointer sum() { return chain({"+", "-"}, &Parser::product); }
  SyntaxPointer product() { return chain({"*", "/"}, &Parser::signed_power); }

  SyntaxPointer signed_power() {
    if (take("-")) return call("negate", {nested(&Parser::signed_power)});
    if (take("!")) return call("!", {nested(&Parser::signed_power)});
    if (take("+")) return nested(&Parser::signed_power);
    SyntaxPointer base = atom();
    return take("^") || take("**") ? call("^", {base, nested(&Parser::signed_power)}) : base;
  }

  SyntaxPointer atom() {
    if (take("(")) {
      SyntaxPointer inner = nested(&Parser::conditional);
      expect(")");
      return inner;
    }
    if (take("`")) return quoted(Syntax::Kind::column, "`");
    for (const std::string_view quote : {"'", "\""}) {
      if (take(quote)) return quoted(Syntax::Kind::text, quote);
    }
    if (!rest_.empty() && (is_digit(rest_[0]) || rest_[0] == '.')) return number();
    if (rest_.empty() || !is_letter(rest_[0])) fail("a number, a name or '('");
    std::string name(consume(span(0, [](char letter) { return is_letter(letter) || is_digit(letter); })));
    if (take("[")) return make_syntax(Syntax::Kind::element, std::move(name), list_until("]"));
    return take("(") ? call(name, list_until(")")) : make_syntax(Syntax::Kind::name, std::move(name));
  }

  std::vector<SyntaxPointer> list_until(std::string_view end) {
    std::vector<SyntaxPointer> items;
    do {
      items.push_back(nested(&Parser::conditional));
    } while (take(","));
    expect(end);
    return items;
  }

  SyntaxPointer quoted(Syntax::Kind kind, std::string_view quote) {
    std::string content(trimmed(consume(std::min(rest_.size(), rest_.find(quote)))));
    expect(quote);
    return make_syntax(kind, std::move(content));
  }

  SyntaxPointer number() {
    std::size_t end = span(0, [](char letter) { return is_digit(letter) || letter == '.'; });
    if (end + 1 < rest_.size() && std::string_view("eEdD").find(rest_[end]) != std::string_view::npos) {
      end = span(end + (rest_[end + 1] == '+' || rest_[end + 1] == '-' ? 2 : 1), is_digit);
    }
    const std::string_view text = consume(end);
    const std::optional<double> value = parse_number(text);
    if (!value) formula_.refuse(in_quotes(text) + " is not a readable number");
    return make_number(*value);
  }

  std::size_t span(std::size_t from, bool (*belongs)(char)) const {
    while (from < rest_.size() && belongs(rest_[from])) ++from;
    return from;
  }

  std::string_view consume(std::size_t length) {
    const std::string_view text = rest_.substr(0, length);
    rest_.remove_prefix(length);
    return text;
  }

  const Formula& formula_;
  std::string_view rest_;
  std::size_t nesting_ = 0;
};

}  // namespace

SyntaxPointer make_number(double value) {
  return std::make_shared<Syntax>(Syntax{.number = value, .digest = Digest().add(value).value()});
}

SyntaxPointer make_syntax(Syntax::Kind kind, std::string name, std::vector<SyntaxPointer> arguments) {
  Syntax syntax{.kind = kind, .name = std::move(name), .arguments = std::move(arguments)};
  Digest digest;
  digest.add(static_cast<std::uint64_t>(kind)).add(syntax.name);
  for (const SyntaxPointer& argument : syntax.arguments) {
    syntax.depth = std::max(syntax.depth, argument->depth + 1);
    digest.add(argument->digest);
  }
  syntax.digest = digest.value();
  return std::make_shared<Syntax>(std::move(syntax));
}

std::string Formula::describe(const std::string& cause) const {
  return origin.describe(text.empty() ? cause : "in " + in_quotes(text) + ": " + cause);
}

void Formula::refuse(const std::string& cause) const { throw InputError(describe(cause)); }

Formula parse_formula(std::string_view text, Origin origin) {
  if (text.size() > limits::expression_characters) {
    origin.refuse("the expression is longer than {} characters; split it under [define]",
                  limits::expression_characters);
  }
  Formula formula{nullptr, std::string(text), std::move(origin)};
  formula.syntax = Parser(formula).whole();
  return formula;
}

bool is_identifier(std::string_view text) {
  return !text.empty() && is_letter(text[0]) &&
         std::all_of(text.begin(), text.end(), [](char letter) { return is_letter(letter) || is_digit(letter); });
}

bool is_multivariate(const Formula& formula) {
  return formula.syntax->kind == Syntax::Kind::call && formula.syntax->name == "multivariate_normal";
}

}  // namespace ipf::impl
