#include "config/section.hpp"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <sstream>

#include "core/precision.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

// toml++ bounds the nesting of values, but not that of dotted keys.
void refuse_deep_keys(const std::vector<std::string>& lines, const FilePath& path) {
  for (long number = 1; const std::string& line : lines) {
    std::size_t dots = 0;
    for (const char letter : std::string_view(line).substr(0, trimmed(line).starts_with('#') ? 0 : line.size())) {
      dots = std::string_view(",=+*/(").find(letter) != std::string_view::npos ? 0 : dots + (letter == '.' ? 1 : 0);
      if (dots > limits::nesting) Origin{path, number}.refuse("a key is nested more than {} deep", limits::nesting);
    }
    ++number;
  }
}

void assign(toml::table& table, const std::string& key, const std::string& value) {
  try {
    const toml::table parsed = toml::parse("value = " + value);
    if (parsed.size() == 1) return parsed["value"].visit([&](const auto& node) { table.insert_or_assign(key, node); });
  } catch (const toml::parse_error&) {
    // Not TOML, so a string.
  }
  table.insert_or_assign(key, value);
}

std::optional<std::int64_t> whole_number_in(const std::string& text, const std::function<double()>& evaluate) try {
  std::int64_t whole = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), whole);
  if (error == std::errc() && end == text.data() + text.size()) return whole;
  const double value = without_rounding(evaluate());
  return value == std::round(value) && std::abs(value) < 0x1p53 ? std::optional(static_cast<std::int64_t>(value))
                                                                : std::nullopt;
} catch (const InputError&) {
  return std::nullopt;
}

}  // namespace

Document::Document(const std::string& text, FilePath file, const std::vector<std::string>& overrides)
    : path(std::move(file)) {
  const std::vector<std::string> lines = split(text, '\n');
  refuse_deep_keys(lines, path);
  refuse_deep_keys(overrides, "--set");
  try {
    root = toml::parse(text);
  } catch (const toml::parse_error& error) {
    const std::size_t line = std::clamp<std::size_t>(error.source().begin.line, 1, lines.size());
    Origin{path, static_cast<long>(line)}.refuse(
        "{} is not valid TOML ({}); expressions and words need straight double quotes, and numbers a decimal point",
        in_quotes(trimmed(lines[line - 1])), error.description());
  }
  for (const std::string& setting : overrides) {
    const std::size_t equals = setting.find('=');
    const std::string key(trimmed(setting.substr(0, equals)));
    const std::vector<std::string> parts = split(key, '.');
    if (equals == std::string::npos || std::ranges::any_of(parts, &std::string::empty)) {
      Origin{"--set"}.refuse("{} is not of the form key.path=value", in_quotes(setting));
    }
    toml::table* table = &root;
    for (std::size_t k = 0; k + 1 < parts.size(); ++k) {
      table = table->insert(parts[k], toml::table{}).first->second.as_table();
      if (table == nullptr)
        Origin{"--set", 0, key}.refuse("{} is a value, and has no keys under it", in_quotes(parts[k]));
    }
    assign(*table, parts.back(), setting.substr(equals + 1));
    overridden.push_back(key);
  }
}

Entry::Entry(const Document& document, const toml::node* node, std::string name, const std::string& parent, long line)
    : document_(&document),
      node_(node),
      name_(std::move(name)),
      origin_{document.path, line, parent.empty() || name_.empty() ? parent + name_ : parent + "." + name_},
      overridden_(std::ranges::any_of(document.overridden, [&](const std::string& key) {
        return origin_.key == key || origin_.key.starts_with(key + ".") ||
               (line == 0 && node != nullptr && key.starts_with(origin_.key + "."));
      })) {
  if (overridden_) origin_ = {"--set", 0, origin_.key};
}

void Entry::expected(std::string_view what) const {
  origin_.refuse("expected {}, but found {}", what,
                 is_table() ? "a table" : (is_list() ? "a list" : in_quotes(spelling())));
}

Entry Entry::operator[](const std::string& key) const {
  if (node_ != nullptr) {
    if (!is_table()) expected("a table, as in [" + origin_.key + "]");
    const toml::table& table = *node_->as_table();
    if (const auto found = table.find(key); found != table.end())
      return {*document_, &found->second, key, origin_.key, found->first.source().begin.line};
  }
  return {*document_, nullptr, key, origin_.key, origin_.line};
}

std::vector<Entry> Entry::members() const {
  if (node_ == nullptr) return {};
  if (!is_table()) expected("a table, as in [" + origin_.key + "]");
  std::vector<const toml::key*> keys;
  for (const auto& [key, value] : *node_->as_table()) keys.push_back(&key);
  // Keys added on the command line have line 0, which wraps around to come last.
  std::ranges::stable_sort(keys, {}, [](const toml::key* key) {
    return std::pair(key->source().begin.line - 1U, key->source().begin.column);
  });
  std::vector<Entry> result;
  for (const toml::key* key : keys) result.push_back((*this)[std::string(key->str())]);
  return result;
}

const Entry& Entry::only(const std::vector<std::string>& keys) const {
  for (const Entry& member : members()) {
    if (std::ranges::find(keys, member.name()) == keys.end())
      member.origin().refuse("unknown key {}{}", in_quotes(member.name()), suggestion(member.name(), keys));
  }
  return *this;
}

std::vector<Entry> Entry::items() const {
  if (!is_list()) return node_ != nullptr ? std::vector{*this} : std::vector<Entry>{};
  std::vector<Entry> result;
  for (const toml::node& item : *node_->as_array())
    result.emplace_back(*document_, &item, "", origin_.key, origin_.line);
  return result;
}

const Entry& Entry::required(std::string_view example) const {
  if (node_ == nullptr) origin_.refuse("this is missing; add it, as in {}", example);
  return *this;
}

std::string Entry::text() const {
  if (!is_text()) expected("text in quotes");
  return node_->as_string()->get();
}

std::string Entry::spelling() const {
  if (is_table() || is_list()) expected("a single value");
  if (is_text()) return text();
  if (node_->is_floating_point()) return round_trip(node_->as_floating_point()->get());
  std::ostringstream stream;
  node_->visit([&](const auto& value) { stream << value; });
  return stream.str();
}

std::vector<std::string> Entry::texts() const {
  std::vector<std::string> result;
  for (const Entry& item : items()) result.push_back(item.text());
  return result;
}

double Entry::number() const {
  if (is_text()) return constant_value(formula());
  if (node_->is_integer()) return static_cast<double>(node_->as_integer()->get());
  if (!is_number() || !std::isfinite(node_->as_floating_point()->get())) expected("a finite number");
  return node_->as_floating_point()->get();
}

double Entry::positive() const {
  if (number() <= 0) expected("a positive number");
  return number();
}

std::size_t Entry::count(std::size_t least, std::size_t most) const {
  // Integers are read as such, since a double cannot hold every seed.
  const std::int64_t value = (is_text() ? whole_number_in(text(), [this] { return number(); })
                                        : (is_number() ? node_->value<std::int64_t>() : std::nullopt))
                                 .value_or(-1);
  if (value < 0 || static_cast<std::size_t>(value) < least || static_cast<std::size_t>(value) > most) {
    expected(fmt::format("a whole number from {} to {}", least, most));
  }
  return static_cast<std::size_t>(value);
}

bool Entry::flag() const {
  if (!node_->is_boolean()) expected("true or false");
  return node_->as_boolean()->get();
}

Formula Entry::formula() const {
  if (node_ == nullptr) return {};
  if (is_number()) return {make_number(number()), spelling(), origin_};
  if (!is_text()) expected("a number, or an expression in quotes");
  return parse_formula(text(), origin_);
}

FilePath Entry::path() const {
  if (spelling().empty()) expected("a file name");
  return overridden_ ? FilePath(spelling()) : document_->path.parent_path() / spelling();
}

std::size_t Entry::choice(std::span<const char* const> names) const {
  const auto found = std::ranges::find(names, text());
  if (found == names.end())
    origin_.refuse("unknown choice {}{}", in_quotes(text()), suggestion(text(), {names.begin(), names.end()}));
  return static_cast<std::size_t>(found - names.begin());
}

}  // namespace ipf::impl
