#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <map>
#include <string>
#include <vector>

namespace ipf::impl {

/// How far a result can be believed. Checkpoints store these values.
enum class Trust : std::uint8_t { good, doubtful, lost };
inline constexpr std::array trust_names{"good", "doubtful", "lost"};

/// One thing to tell the user. Its message names the cause and a cure.
struct Diagnostic {
  std::string kind, message;
  Trust trust = Trust::good;  ///< what it leaves of the result
  std::size_t most_kept = 3;  ///< of its kind
};

/// A run's warnings. Of each kind the first few are kept, and the rest counted.
struct Warnings {
  struct Kind {
    std::vector<std::string> first;
    std::size_t count = 0;
    Trust trust = Trust::good;  ///< the worst
  };
  std::map<std::string, Kind> kinds;

  /// Returns whether the message was kept, and so is worth logging. One that worsens its kind's verdict always is.
  bool add(const Diagnostic& diagnostic) {
    Kind& entry = kinds[diagnostic.kind];
    if (++entry.count > diagnostic.most_kept && diagnostic.trust <= entry.trust) return false;
    entry.trust = std::max(entry.trust, diagnostic.trust);
    entry.first.push_back(diagnostic.message);
    return true;
  }

  [[nodiscard]] Trust trust() const {
    Trust worst = Trust::good;
    for (const auto& [name, kind] : kinds) worst = std::max(worst, kind.trust);
    return worst;
  }

  /// The gravest kinds first.
  [[nodiscard]] std::vector<std::string> all() const {
    std::vector<std::string> messages;
    for (const Trust level : {Trust::lost, Trust::doubtful, Trust::good}) {
      for (const auto& [name, kind] : kinds) {
        if (kind.trust != level) continue;
        messages.insert(messages.end(), kind.first.begin(), kind.first.end());
        if (kind.count > kind.first.size())
          messages.push_back(name + ": " + std::to_string(kind.count - kind.first.size()) + " more like these");
      }
    }
    return messages;
  }
};

}  // namespace ipf::impl
