#pragma once

#include <map>
#include <string>
#include <vector>

namespace ipf::impl {

/// A run's warnings. Of each kind the first few are kept, and the rest counted.
struct Warnings {
  struct Kind {
    std::vector<std::string> first;
    std::size_t count = 0;
  };
  std::map<std::string, Kind> kinds;

  /// Returns whether the message was kept, and so is worth logging.
  bool add(const std::string& kind, const std::string& message, std::size_t most_kept = 3) {
    Kind& entry = kinds[kind];
    if (++entry.count > most_kept) return false;
    entry.first.push_back(message);
    return true;
  }

  [[nodiscard]] std::vector<std::string> all() const {
    std::vector<std::string> messages;
    for (const auto& [name, kind] : kinds) {
      messages.insert(messages.end(), kind.first.begin(), kind.first.end());
      if (kind.count > kind.first.size())
        messages.push_back(name + ": " + std::to_string(kind.count - kind.first.size()) + " more like these");
    }
    return messages;
  }
};

}  // namespace ipf::impl
