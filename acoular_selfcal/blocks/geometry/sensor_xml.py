"""The XML form of a vector-sensor geometry: Acoular's own, with a `sensor` element for each sensor."""

import os
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, ParseError, SubElement, indent

import numpy as np

from ..._support.atomic import atomic_output
from ...core.arrays import Array
from ...core.limits import check_channels

_CHOICES = {
    'channel_order': ('sensor', 'component'),
    'velocity_unit': ('Pa', 'm/s'),
    'velocity_sign': ('arrival', 'physical'),
}
_NUMBERS = ('density', 'pressure_scale')


def sensor_element(geometry: Any, components: list[str], rotations: Array) -> Element:
    """Return the XML of a `VectorSensorGeom`, given the components and the rotation matrix of each sensor."""
    root = Element('MicArray', {name: str(getattr(geometry, name)) for name in (*_CHOICES, *_NUMBERS)})
    root.set('name', '')
    root.set('invalid_channels', ' '.join(map(str, geometry.invalid_channels)))
    for position, kinds, rotation in zip(geometry.sensor_pos.reshape(3, -1).T, components, rotations, strict=True):
        orientation = ' '.join(map(repr, rotation.ravel().tolist()))
        SubElement(root, 'sensor', _coordinates(position), components=kinds, orientation=orientation)
    for (sensor, kind), position in zip(geometry.channels, geometry.pos.T, strict=True):
        SubElement(root, 'pos', {'Name': f'{kind}{sensor}', **_coordinates(position)})
    return root


def write_xml(root: Element, path: str | os.PathLike[str]) -> None:
    """Write a document with one element on each line. The file appears whole or not at all."""
    indent(root)
    with atomic_output(path) as temporary:
        ElementTree(root).write(temporary, encoding='utf-8', xml_declaration=True)


def read_sensor_xml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the traits of the `VectorSensorGeom` in a file. An ordinary Acoular geometry gives positions alone."""
    from defusedxml.ElementTree import fromstring

    try:
        return sensor_traits(fromstring(Path(path).read_bytes().lstrip()))
    except (ParseError, ValueError, LookupError) as error:
        raise ValueError(f'Cannot read the geometry {path}: {error}') from error


def _coordinates(position: Array) -> dict[str, str]:
    return dict(zip('xyz', map(repr, position.tolist()), strict=True))


def sensor_traits(root: Element) -> dict[str, Any]:
    """Return the traits of the `VectorSensorGeom` in a parsed document."""
    sensors = _elements(root, 'sensor')
    places = sensors or _elements(root, 'pos')
    if not places:
        raise ValueError('it holds neither <sensor> nor <pos> elements.')
    check_channels(len(places))
    traits: dict[str, Any] = {'sensor_pos': [[_numbers(place, axis, 1)[0] for place in places] for axis in 'xyz']}
    if not sensors:
        return traits
    if not all('components' in sensor for sensor in sensors):
        raise ValueError('every <sensor> needs its components, such as components="pxy".')
    components = [sensor['components'].strip() for sensor in sensors]
    traits['components'] = components[0] if len(set(components)) == 1 else components
    traits['orientation'] = [
        np.reshape(_numbers(sensor, 'orientation', 9), (3, 3)) if 'orientation' in sensor else np.eye(3)
        for sensor in sensors
    ]
    return traits | _conventions(_attributes(root))


def _conventions(header: dict[str, str]) -> dict[str, Any]:
    traits: dict[str, Any] = {name: _numbers(header, name, 1)[0] for name in _NUMBERS if name in header}
    for name, choices in _CHOICES.items():
        given = header.get(name, choices[0])
        traits[name] = {choice.lower(): choice for choice in choices}.get(given.strip().lower())
        if traits[name] is None:
            raise ValueError(f'{name} must be {" or ".join(choices)}, not {given!r}.')
    masked = header.get('invalid_channels', '').replace(',', ' ').split()
    if not all(number.isdecimal() for number in masked):
        raise ValueError('invalid_channels must hold channel numbers, separated by spaces.')
    return traits | {'invalid_channels': [int(number) for number in masked]}


def _elements(root: Element, tag: str) -> list[dict[str, str]]:
    return [_attributes(element) for element in root.iter() if element.tag.rpartition('}')[2].lower() == tag]


def _attributes(element: Element) -> dict[str, str]:
    return {name.lower(): value for name, value in element.attrib.items()}


def _numbers(attributes: dict[str, str], name: str, count: int) -> list[float]:
    text = attributes.get(name, '')
    try:
        numbers = [float(word.replace(',', '.')) for word in text.split()]
    except ValueError:
        numbers = []
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise ValueError(f'{name}="{text}" must be {"a number" if count == 1 else f"{count} numbers"}.')
    return numbers
