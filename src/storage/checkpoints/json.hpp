#pragma once

#include <nlohmann/json.hpp>

#include "core/warnings.hpp"
#include "storage/checkpoints/fingerprint.hpp"

namespace ipf::impl {

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Fingerprint::Item, value, shown)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(Warnings::Kind, first, count, trust)

/// Bytes that are not UTF-8, as a file name may have, are replaced rather than refused.
template <class AnyJson>
std::string to_text(const AnyJson& json) {
  return json.dump(2, ' ', false, AnyJson::error_handler_t::replace) + "\n";
}

/// A checkpoint's metadata, once it is known to be of this kind and this setup.
inline nlohmann::json matching_metadata(const std::string& text, const std::string& kind, const Fingerprint& setup,
                                        const std::string& where) {
  nlohmann::json metadata = nlohmann::json::parse(text);
  if (metadata.at("kind") != kind)
    Origin{where}.refuse("cannot resume: this is the checkpoint of a {}, not of a {}",
                         metadata.at("kind").get<std::string>(), kind);
  Fingerprint stored;
  metadata.at("setup").get_to(stored.items);
  setup.require_same_as(stored, where);
  return metadata;
}

}  // namespace ipf::impl
