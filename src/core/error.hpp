#pragma once

#include <fmt/format.h>

#include <stdexcept>
#include <string>

namespace ipf::impl {

/// The user's files or flags are at fault. Exit status 2. Outside `collectively`, every rank must throw it alike.
struct InputError : std::invalid_argument {
  using std::invalid_argument::invalid_argument;
};

/// The input was fine, but the run cannot go on. Exit status 1. The same rule holds.
struct RunError : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// Where a piece of input was written.
struct Origin {
  std::string file;
  long line = 0;
  std::string key;

  /// "file:line: key: cause", leaving out what is unknown.
  [[nodiscard]] std::string describe(const std::string& cause) const {
    std::string text = file;
    if (line > 0) text += ":" + std::to_string(line);
    if (!text.empty()) text += ": ";
    if (!key.empty()) text += key + ": ";
    return text + cause;
  }

  template <class... Arguments>
  [[noreturn]] void refuse(fmt::format_string<Arguments...> cause, Arguments&&... arguments) const {
    throw InputError(describe(fmt::format(cause, std::forward<Arguments>(arguments)...)));
  }
};

}  // namespace ipf::impl
